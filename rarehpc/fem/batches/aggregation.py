"""The interpolations of algebraic multigrid, from PETSc's smoothed aggregation."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats, Indices

_COARSEST = 300  # unknowns, at most


def interpolations(matrix: Any, unknowns: Indices, spaces: Sequence[Any]) -> list[Any]:
    """For the `unknowns` of a typical matrix on these spaces, the finest first. A nearly diagonal one has none."""
    from petsc4py import PETSc

    # The fixed unknowns stay in, cut off from the others, so that PETSc sees whole nodes.
    is_free = np.isin(np.arange(matrix.shape[0]), unknowns)
    keep = sparse.diags_array(is_free.astype(float))
    whole = (keep @ matrix @ keep + sparse.diags_array(~is_free * matrix.diagonal()[unknowns].mean())).tocsr()
    whole.sort_indices()
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    block = spaces[0].dofmap.bs if len(spaces) == 1 else 1
    operator = PETSc.Mat().createAIJ(whole.shape, block, csr=csr, comm=PETSc.COMM_SELF)
    if block == spaces[0].mesh.geometry.dim > 1:
        motions = _rigid_motions(spaces[0].tabulate_dof_coordinates()[:, :block])
        vectors = [PETSc.Vec().createWithArray(motion, comm=PETSc.COMM_SELF) for motion in motions]
        operator.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=PETSc.COMM_SELF))

    preconditioner, options = PETSc.PC().create(PETSc.COMM_SELF), PETSc.Options("rarehpc_aggregation_")
    options["pc_gamg_coarse_eq_limit"] = _COARSEST
    preconditioner.setOptionsPrefix(options.prefix)
    preconditioner.setOperators(operator)
    preconditioner.setType("gamg")
    preconditioner.setFromOptions()
    del options["pc_gamg_coarse_eq_limit"]
    preconditioner.setUp()

    found, used = [], unknowns
    for level in reversed(range(1, preconditioner.getMGLevels())):
        interpolation = preconditioner.getMGInterpolation(level)
        rows = sparse.csr_array(interpolation.getValuesCSR()[::-1], shape=interpolation.getSize())[used]
        rows.eliminate_zeros()
        used = np.unique(rows.indices)
        found.append(rows[:, used])
    preconditioner.destroy()
    operator.destroy()
    return [interpolation for interpolation in found if interpolation.shape[1]]


def _rigid_motions(points: Floats) -> Floats:
    """Orthonormal rows."""
    points, dim = points - points.mean(axis=0), points.shape[1]
    motions = [np.tile(direction, len(points)) for direction in np.eye(dim)]
    for first, second in itertools.combinations(range(dim), 2):
        turn = np.zeros(points.shape)
        turn[:, first], turn[:, second] = -points[:, second], points[:, first]
        motions.append(turn.ravel())
    return np.ascontiguousarray(np.linalg.qr(np.transpose(motions))[0].T)
