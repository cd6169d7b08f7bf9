"""Solving one DOLFINx problem for many values of its coefficients."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.adjoints import AdjointGradient
from rarehpc.fem.batches.affinity import Unsuited
from rarehpc.fem.batches.random import (
    check_random,
    checked_rows,
    coefficients_in,
    is_among,
    is_value_of,
    restoring,
    set_values,
    values_of,
)
from rarehpc.fem.dolfinx_solving import SingleSolver
from rarehpc.fem.dolfinx_support import import_dolfinx
from rarehpc.fem.factorisations import solver_name
from rarehpc.fem.forms import Forms, has_integrals
from rarehpc.fem.numba_support import why_no_numba

if TYPE_CHECKING:
    from rarehpc.fem.batches.system import AffineSystem

_CHUNK_NUMBERS = 2**17  # of the samples that are worked on together, which then stay in the cache
_GROUP = 8  # samples; a multiple of those that share a kernel's registers


class RepeatedSolver:
    """The linear problem a(u, v) = L(v), with all that does not change between solves built once.

    The arguments are those of DOLFINx's `LinearProblem`. With blocks, a solution's values are each block's in turn.
    Build the mesh on `MPI.COMM_SELF`, or on `MPI.COMM_WORLD` to split each solve between the ranks of a worker.
    `samples` maps Functions or Constants of a, L and bcs to arrays with a row of their values for each sample.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Sequence[Any] | None = (),
        *,
        entity_maps: Sequence[Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._forms = Forms(
            a, L, bcs, entity_maps=entity_maps, form_compiler_options=form_compiler_options, jit_options=jit_options
        )
        self._single = SingleSolver(self._forms)
        self._size = int(self._forms.starts[-1])
        self._plans: dict[tuple[int, ...], _Plan] = {}
        self._functional: tuple[list[Any], list[Any]] = [], []  # the latest blocks, and those compiled

    def solve(self) -> Any:
        """The solution for the present coefficients: a Function, or a list for blocks. The next call overwrites it."""
        self._single.solve()
        return list(self._single.solutions) if self._forms.is_blocked else self._single.solutions[0]

    def solve_batch(self, samples: Mapping[Any, ArrayLike]) -> Floats:
        """A row with the solution's values for each sample. Raises ModelError if one cannot be solved."""
        plan, rows = self._plan(samples), checked_rows(samples)
        solutions = np.empty((len(rows[0]), self._size))
        return plan.fill(
            solutions,
            rows,
            together=lambda system, coefficients, _: system.solve(coefficients)[0],
            alone=lambda _: self._single.solve(),
        )

    def gradient_batch(self, samples: Mapping[Any, ArrayLike], functional: Any) -> dict[Any, Floats]:
        """The derivatives of a linear functional of the solution by the values in `samples`, in their shapes.

        `functional` is a UFL form of the test function, as L is, or weights of the solution's values: one row for all
        samples, or one for each. It counts as independent of `samples`. A gradient costs about two solves.
        """
        plan, rows = self._plan(samples), checked_rows(samples)
        weights, ends = self._weights(functional, len(rows[0])), np.cumsum([block.shape[1] for block in rows])
        gradients = plan.fill(
            np.empty((len(weights), ends[-1])),
            rows,
            together=lambda system, coefficients, span: system.gradients(coefficients, weights[span] * 1.0)[:, :-1],
            alone=lambda sample: plan.adjoint_gradient(weights[sample]),
        )
        return dict(zip(samples, np.split(gradients, ends[:-1], axis=1), strict=True))

    def explain(self, *random: Any) -> str:
        """How batches of these Functions and Constants are solved and, if that is the slow way, why."""
        return self._plan(dict.fromkeys(random)).explain()

    def _plan(self, samples: Mapping[Any, Any]) -> "_Plan":
        random = list(samples) if isinstance(samples, Mapping) else []
        key = tuple(map(id, random))
        if key not in self._plans:
            check_random(random, self._forms.matrix_forms + self._forms.load_forms, self._forms.all_bcs)
            self._plans[key] = _Plan(self._forms, self._single, random)
        return self._plans[key]

    def _weights(self, functional: Any, count: int) -> Floats:
        if any(hasattr(one, "arguments") for one in (functional if isinstance(functional, Sequence) else [functional])):
            functional = self._assembled(self._forms.linear_blocks(functional, "functional"))
        weights, size = np.asarray(functional), self._size
        if weights.dtype.kind not in "fiub" or weights.shape not in ((size,), (1, size), (count, size)):
            raise InputError(
                f"functional has shape {weights.shape}. Give a UFL form of the test function, or weights of shape "
                f"({size},) or ({count}, {size})."
            )
        return np.broadcast_to(weights, (count, size))

    def _assembled(self, blocks: list[Any]) -> Floats:
        latest = self._functional[0]
        if not (latest and all(map(_is_same_form, blocks, latest))):
            self._functional = blocks, self._forms.compile(blocks)
        return np.concatenate([import_dolfinx().fem.assemble_vector(form).array for form in self._functional[1]])


class _Plan:
    """For one choice of random coefficients. It is made again when something else in the problem has changed."""

    def __init__(self, forms: Forms, single: SingleSolver, random: list[Any]) -> None:
        self._forms, self._single, self.random = forms, single, random
        self._system: AffineSystem | None = None
        self._reason = why_no_numba()
        self._of_matrix: list[Floats] = []
        self._of_loads: list[Floats] = []
        self._solved_alone = 0

    @cached_property
    def adjoint_gradient(self) -> AdjointGradient:
        return AdjointGradient(self._forms, self._single, self.random)

    def explain(self) -> str:
        if (system := self._current_system()) is None:
            return f"Each sample is assembled by DOLFINx and solved by {solver_name()}, since {self._reason}."
        text = f"Samples are assembled by a sparse map, and solved by {system.description}."
        if self._solved_alone:
            text += (
                f" So far {self._solved_alone} went on to {solver_name()}: they were not positive definite, nearly "
                "singular, or converged slowly."
            )
        return text

    def fill(
        self,
        results: Floats,
        rows: list[Floats],
        together: Callable[["AffineSystem", Floats, slice], Floats],
        alone: Callable[[int], Floats],
    ) -> Floats:
        """By the quick way, if there is one, and by the slow way for the samples that are left."""
        left: Iterable[int] = range(len(results))
        if (system := self._current_system()) is not None:
            left = []
            for span, coefficients in _chunks(rows, system.numbers_per_sample):
                with np.errstate(all="ignore"):
                    results[span] = together(system, coefficients, span)
                left += (span.start + np.flatnonzero(~np.isfinite(results[span]).all(axis=1))).tolist()
            self._solved_alone += len(left)
        with restoring(self.random):
            for sample in left:
                set_values(self.random, [block[sample] for block in rows])
                try:
                    results[sample] = alone(sample)
                except ModelError as error:
                    raise ModelError(f"Sample {sample}: {error}") from None
        return results

    def _current_system(self) -> "AffineSystem | None":
        if self._reason:
            return None
        from rarehpc.fem.batches.system import AffineSystem

        forms = self._forms
        of_matrix = _fixed_values(forms.matrix_forms, self.random)
        of_loads = _fixed_values(forms.load_forms, self.random) + [
            values_of(bc.g) for bc in forms.all_bcs if not any(is_value_of(one, [bc]) for one in self.random)
        ]
        try:
            if self._system is None or not _are_equal(of_matrix, self._of_matrix):
                self._system = AffineSystem(forms, self.random)
            elif not _are_equal(of_loads, self._of_loads):
                self._system.map_loads()
            else:
                return self._system
        except Unsuited as reason:
            self._system, self._reason = None, str(reason)
        self._of_matrix, self._of_loads = ([values.copy() for values in part] for part in (of_matrix, of_loads))
        return self._system


def _fixed_values(forms: list[Any], random: list[Any]) -> list[Floats]:
    """All but the random coefficients that the forms depend on."""
    others = [values_of(one) for form in forms for one in coefficients_in(form) if not is_among(one, random)]
    return others + [mesh.ufl_cargo().geometry.x for form in forms for mesh in form.ufl_domains()]


def _is_same_form(form: Any, other: Any) -> bool:
    return form.equals(other) if has_integrals(form) else not has_integrals(other)


def _are_equal(arrays: list[Floats], others: list[Floats]) -> bool:
    return all(map(np.array_equal, arrays, others))


def _chunks(rows: list[Floats], numbers_per_sample: int) -> Iterator[tuple[slice, Floats]]:
    size = _GROUP * max(_CHUNK_NUMBERS // (_GROUP * numbers_per_sample), 1)
    for start in range(0, len(rows[0]), size):
        span = slice(start, start + size)
        blocks = [block[span] for block in rows]
        yield span, np.ascontiguousarray(np.hstack([*blocks, np.ones((len(blocks[0]), 1))]))
