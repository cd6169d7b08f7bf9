"""Which rows of a form each value of a Function can reach, also from a submesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.fem.batches.affinity import Unsuited
from rarehpc.fem.forms import value_count


def rows_reached(form: Any, function: Any, entity_maps: Sequence[Any]) -> Any:
    """A sparse matrix with a row for each value of the Function, and a column for each row of the form."""
    topology = form.integrals()[0].ufl_domain().ufl_cargo().topology
    of_function = _values_on_cells(function.function_space, topology, entity_maps)
    of_rows = _values_on_cells(form.arguments()[0].ufl_function_space(), topology, entity_maps)
    if form.integrals_by_type("interior_facet"):
        facets = _cell_entities(topology, topology.dim - 1)
        of_function = facets @ (facets.T @ of_function)
    return (of_function.T @ of_rows).tocsr()


def _values_on_cells(space: Any, topology: Any, entity_maps: Sequence[Any]) -> Any:
    """For each cell of the mesh that is integrated over, the values of this space that lie on it."""
    nodes, block = space.dofmap.list, space.dofmap.bs
    dofs = (block * nodes[..., None] + np.arange(block)).reshape(len(nodes), block * nodes.shape[1])
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    on_own_cells = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape=(len(nodes), value_count(space)))
    own = space.mesh.topology._cpp_object
    if own is topology:
        return on_own_cells
    for entity_map in entity_maps:
        parent, child = entity_map.topology._cpp_object, entity_map.sub_topology._cpp_object
        if {id(parent), id(child)} == {id(own), id(topology)}:
            cells = np.arange(child.index_map(child.dim).size_local, dtype=np.int32)
            holds = _cell_entities(parent, child.dim)[:, entity_map.sub_topology_to_topology(cells, False)]
            return (holds if child is own else holds.T) @ on_own_cells
    raise Unsuited("a Function lives on a mesh that none of entity_maps ties to the mesh of the integral")


def _cell_entities(topology: Any, dim: int) -> Any:
    topology.create_connectivity(topology.dim, dim)
    links = topology.connectivity(topology.dim, dim)
    return sparse.csr_array((np.ones(len(links.array)), links.array, links.offsets))
