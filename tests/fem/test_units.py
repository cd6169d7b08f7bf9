"""No unit changes a solution: coupled fields of any sizes, against plain DOLFINx in balanced units."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarehpc import fem
from rarehpc.fem import factorisations
from rarehpc.fem.batches import system

pytestmark = pytest.mark.dolfinx

FIELDS = 3
PLAIN = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@cache
def coupled(layout, cells):
    """Three diffusing fields. All that differs between cases is a Constant, so the forms are compiled once."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from basix.ufl import element, mixed_element
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    linear = element("Lagrange", "triangle", 1)
    if layout == "blocks":
        parts = [dolfinx.fem.functionspace(mesh, linear) for _ in range(FIELDS)]
        space = ufl.MixedFunctionSpace(*parts)
        places = np.split(np.arange(FIELDS * (cells + 1) ** 2), FIELDS)
    else:
        whole = mixed_element([linear] * FIELDS) if layout == "mixed" else ("Lagrange", 1, (FIELDS,))
        space = dolfinx.fem.functionspace(mesh, whole)
        parts = [space.sub(i) for i in range(FIELDS)]
        places = [np.unique(part.dofmap.list) for part in parts]
    u, v = ufl.TrialFunctions(space), ufl.TestFunctions(space)

    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    load = dolfinx.fem.Constant(mesh, 1.0)
    diffusion, sources = (dolfinx.fem.Constant(mesh, np.ones(FIELDS)) for _ in range(2))
    plain_coupling, random_coupling = (dolfinx.fem.Constant(mesh, np.ones((FIELDS, FIELDS))) for _ in range(2))
    a = sum(k * diffusion[i] * ufl.dot(ufl.grad(u[i]), ufl.grad(v[i])) for i in range(FIELDS))
    a += sum((plain_coupling[i, j] + k * random_coupling[i, j]) * u[j] * v[i] for i, j in np.ndindex(FIELDS, FIELDS))
    a, L = a * ufl.dx, sum(load * sources[i] * v[i] for i in range(FIELDS)) * ufl.dx
    if layout == "blocks":
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L)

    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    walls = [dolfinx.fem.Constant(mesh, 0.0) for _ in parts]
    bcs = [
        dolfinx.fem.dirichletbc(wall, dolfinx.fem.locate_dofs_topological(part, 1, left), part)
        for wall, part in zip(walls, parts, strict=True)
    ]
    plain = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=PLAIN)

    def set_case(case, rows, sizes):
        """Equation i is multiplied by rows[i], and field j is sizes[j] times its balanced value."""
        factors = np.outer(rows, 1 / sizes)
        diffusion.value, sources.value = np.diag(factors), rows * case.sources
        plain_coupling.value = factors * case.coupling * (not case.is_coupling_random)
        random_coupling.value = factors * case.coupling * case.is_coupling_random

    return SimpleNamespace(
        forms=(a, L, bcs), plain=plain, set_case=set_case, k=k, load=load, walls=walls, places=places
    )


def draw_case(rng):
    sizes, rows = 10 ** rng.uniform(-10, 10, (2, FIELDS))
    strengths = rng.uniform(-0.2, 0.2, (FIELDS, FIELDS))
    kind = rng.choice(["one-way", "two-way", "symmetric", "symmetric but for one way"])
    if kind == "one-way":
        order = rng.permutation(FIELDS)
        coupling = np.triu(strengths, 1)[order][:, order]
    elif kind == "two-way":
        coupling = strengths
    else:  # the scaled matrix is symmetric, and a field of much energy drives one of little
        energies = 10 ** rng.uniform(-20, 20, FIELDS)
        coupling = (strengths + strengths.T) / 2 * np.minimum.outer(energies, energies) / energies[:, None]
        rows = energies / sizes
        if kind != "symmetric":
            coupling[tuple(rng.permutation(FIELDS)[:2])] = 0
    sources, walls = rng.uniform(1, 2, (2, FIELDS)) * (rng.random((2, FIELDS)) < 0.4)
    return SimpleNamespace(
        kind=kind,
        sizes=sizes,
        rows=rows,
        coupling=coupling,
        is_coupling_random=rng.random() < 0.5,
        sources=sources,
        walls=walls,
    )


def check(problem, seed, has_gradients=False):
    """Returns the kind of the case, and how it was solved."""
    rng = np.random.default_rng(seed)
    case = draw_case(rng)
    k, load = rng.uniform(0.5, 2, (1, len(problem.k.x.array))), rng.uniform(1, 2, 1)

    problem.set_case(case, np.ones(FIELDS), np.ones(FIELDS))
    problem.k.x.array[:], problem.load.value = k[0], load[0]
    for wall, value in zip(problem.walls, case.walls, strict=True):
        wall.value = value
    solution = problem.plain.solve()
    expected = np.concatenate([part.x.array for part in (solution if isinstance(solution, list) else [solution])])

    problem.set_case(case, case.rows, case.sizes)
    samples = {problem.k: k, problem.load: load} | dict(
        zip(problem.walls, (case.walls * case.sizes)[:, None], strict=True)
    )
    solver = fem.RepeatedSolver(*problem.forms)
    found = solver.solve_batch(samples)[0]
    for places, size in zip(problem.places, case.sizes, strict=True):
        assert np.abs(found[places] / size - expected[places]).max() <= 1e-8 * np.abs(expected[places]).max()
    # The solution is linear in the load and the walls, so their gradients add up to the functional.
    weights = np.zeros(len(found))
    weights[problem.places[0]] = np.sign(found[problem.places[0]])
    if has_gradients:
        gradients = solver.gradient_batch(samples, weights)
        parts = [gradients[one].item() * samples[one].item() for one in (problem.load, *problem.walls)]
        assert abs(sum(parts) - weights @ found) <= 1e-8 * np.abs(parts).sum()
    return case.kind, solver.explain(*samples)


SEEDS = st.integers(0, 2**32)


@pytest.mark.parametrize(
    "layout", ["mixed", pytest.param("vector", marks=pytest.mark.slow), pytest.param("blocks", marks=pytest.mark.slow)]
)
@settings(max_examples=30)
@given(seed=SEEDS)
def test_each_field_keeps_its_digits_whatever_its_size(layout, seed):
    kind, how = check(coupled(layout, 6), seed)
    assert kind != "symmetric" or how.endswith("a sparse factorisation.")


@pytest.mark.slow
@settings(max_examples=30)
@given(seed=SEEDS)
def test_the_same_by_multigrid_and_without_mumps(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_WIDEST_BAND", 0)
        patch.setattr(factorisations, "has_mumps", lambda: False)
        kind, how = check(coupled("vector", 16), seed, has_gradients=True)
    assert ("multigrid" if kind == "symmetric" else "") in how and "MUMPS" not in how
