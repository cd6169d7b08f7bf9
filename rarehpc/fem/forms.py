"""The forms of a linear problem as blocks, whether they were given as blocks or not."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError
from rarehpc.fem.dolfinx_support import compile_form, import_dolfinx


class Forms:
    """`a[i][j]` couples the trial space j to the test space i, or is None. `L[i]` and `bcs[i]` belong to space i.

    The values of a solution are those of each space in turn, from `starts[i]` on.
    """

    def __init__(self, a: Any, L: Any, bcs: Sequence[Any] | None, **compile_options: Any) -> None:
        fem = import_dolfinx().fem
        import ufl

        self._compile_options = compile_options
        self.entity_maps = list(compile_options["entity_maps"] or ())
        a = ufl.extract_blocks(a) if _has_parts(a) else a
        self.is_blocked = isinstance(a, Sequence)
        self.a = _bilinear_blocks(a if self.is_blocked else [[a]])
        self.test_spaces = [_space_of(row, 0) for row in self.a]
        self.spaces = [_space_of(column, 1) for column in zip(*self.a, strict=True)]
        self.starts = np.cumsum([0, *map(value_count, self.spaces)])
        self.L = self.linear_blocks(L, "L")
        self.compiled_a, self.compiled_L = self.compile(self.a), self.compile(self.L)

        self.all_bcs = list(bcs or ())
        self.bcs = [self.all_bcs]
        if self.is_blocked:
            self.bcs = fem.bcs_by_block(fem.extract_function_spaces(self.compiled_a, 1), self.all_bcs)
        if sum(map(len, self.bcs)) < len(self.all_bcs):
            raise InputError(
                "One of bcs is on none of the spaces of a, so it would have no effect. Make it with the very space "
                "of its trial function, or with a sub-space of that."
            )

    def compile(self, form: Any) -> Any:
        return compile_form(form, **self._compile_options)

    def linear_blocks(self, given: Any, name: str) -> list[Any]:
        """A linear form for each test space, from one form or a list. What is left out is zero."""
        import ufl

        forms = ufl.extract_blocks(given) if _has_parts(given) else given
        blocks = [ufl.ZeroBaseForm((ufl.TestFunction(space),)) for space in self.test_spaces]
        for place, form in enumerate(forms if isinstance(forms, Sequence) else [forms]):
            if _is_nothing(form):
                continue
            spaces = [argument.ufl_function_space() for argument in form.arguments()] if _is_form(form) else []
            if not isinstance(forms, Sequence):
                place = next((i for i, space in enumerate(self.test_spaces) if spaces and space is spaces[0]), 0)
            if place >= len(blocks) or spaces != [self.test_spaces[place]]:
                raise InputError(
                    f"{name} must be linear in the test function of a, such as v * ufl.dx. With blocks, give a list "
                    "with such a form for each row of a."
                )
            blocks[place] = form
        return blocks

    def blocks_of_a(self) -> Iterator[tuple[int, int, Any]]:
        """The row, the column and the form of each block that has integrals."""
        for i, j in itertools.product(range(len(self.a)), repeat=2):
            if has_integrals(self.a[i][j]):
                yield i, j, self.a[i][j]

    @property
    def matrix_forms(self) -> list[Any]:
        return [form for _, _, form in self.blocks_of_a()]

    @property
    def load_forms(self) -> list[Any]:
        return list(filter(has_integrals, self.L))

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each space's part."""
        return np.split(values, self.starts[1:-1])

    def fields(self) -> Indices:
        """For each value, the number of its *field*: a scalar component of a space, which may have its own unit."""
        fields, numbers = np.zeros(self.starts[-1], np.intp), itertools.count()
        for space, part in zip(self.spaces, self.split(fields), strict=True):
            for component in _components(space):
                part[component.dofmap.list] = next(numbers)
        return fields

    def is_fixed(self) -> np.ndarray:
        is_fixed = np.zeros(self.starts[-1], bool)
        for bcs, part in zip(self.bcs, self.split(is_fixed), strict=True):
            for bc in bcs:
                part[bc.dof_indices()[0]] = True
        return is_fixed

    def boundary_values(self) -> Floats:
        """Zero where no value is fixed."""
        values = np.zeros(self.starts[-1])
        for bcs, part in zip(self.bcs, self.split(values), strict=True):
            for bc in bcs:
                bc.set(part)
        return values


def has_integrals(form: Any) -> bool:
    """False for None, and for a ZeroBaseForm."""
    return hasattr(form, "integrals") and bool(form.integrals())


def value_count(space: Any) -> int:
    """Of a Function on this rank, with the values that other ranks own."""
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)


def _is_form(given: Any) -> bool:
    return hasattr(given, "arguments")


def _is_nothing(given: Any) -> bool:
    """UFL turns 0 * v * dx into a form without integrals or arguments."""
    if _is_form(given):
        return not has_integrals(given) and not given.arguments()
    return given is None or (isinstance(given, int | float) and given == 0)


def _has_parts(given: Any) -> bool:
    """Whether it is one form on a MixedFunctionSpace."""
    return has_integrals(given) and any(argument.part() is not None for argument in given.arguments())


def _bilinear_blocks(rows: Sequence[Any]) -> list[list[Any]]:
    if rows and all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
        blocks = [[None if _is_nothing(form) else form for form in row] for row in rows]
        if all(form is None or (_is_form(form) and len(form.arguments()) == 2) for row in blocks for form in row):
            return blocks
    raise InputError(
        "a must be a UFL form of a trial and a test function, or a square list of lists of such forms. ufl.system(F) "
        "splits a residual F into a and L."
    )


def _space_of(forms: Sequence[Any], argument: int) -> Any:
    for form in forms:
        if form is not None:
            return form.arguments()[argument].ufl_function_space()
    raise InputError("A whole row or column of a is empty, so the problem has no solution. Add that field's equation.")


def _components(space: Any) -> Iterator[Any]:
    if not space.num_sub_spaces:
        yield space
    for number in range(space.num_sub_spaces):
        yield from _components(space.sub(number))
