"""Gradients of any linear problem, one sample at a time, from UFL's derivatives of its residual."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.batches.random import boundary_map, coefficients_in, is_among, is_function, is_value_of, values_of
from rarehpc.fem.dolfinx_solving import SingleSolver
from rarehpc.fem.dolfinx_support import import_dolfinx
from rarehpc.fem.forms import Forms, has_integrals


class AdjointGradient:
    """Of weights . solution, by the values of each of `random` in turn: adjoint . d(load - matrix . solution)."""

    def __init__(self, forms: Forms, single: SingleSolver, random: Sequence[Any]) -> None:
        if forms.spaces[0].mesh.comm.size > 1:
            raise InputError("gradient_batch needs the whole mesh in one process. Build it on MPI.COMM_SELF.")
        fem = import_dolfinx().fem
        self._forms, self._single = forms, single
        self._adjoints = [fem.Function(space) for space in forms.test_spaces]
        # Term by term, since DOLFINx compiles no form that has integrals on two meshes.
        residual = [_at(form, self._adjoints[i]) for i, form in enumerate(forms.L) if has_integrals(form)]
        residual += [-_at(form, self._adjoints[i], single.solutions[j]) for i, j, form in forms.blocks_of_a()]
        self._by_random = [_Derivative(forms, residual, one) for one in random]
        self._by_solution: list[_Derivative] = []
        if any(is_value_of(one, forms.all_bcs) for one in random):
            self._by_solution = [_Derivative(forms, residual, solution) for solution in single.solutions]
        self._random = random

    def __call__(self, weights: Floats) -> Floats:
        """For the present coefficients."""
        self._single.solve()
        for adjoint, values in zip(self._adjoints, self._forms.split(self._single.solve_adjoint(weights)), strict=True):
            adjoint.x.array[:] = values
        gradient = np.concatenate([derivative.assemble() for derivative in self._by_random])
        if self._by_solution:
            by_fixed_values = weights + np.concatenate([derivative.assemble() for derivative in self._by_solution])
            gradient += (by_fixed_values @ boundary_map(self._forms, self._random))[:-1]
        if not np.isfinite(gradient).all():
            raise ModelError("The gradient is not finite. Check that a and L have derivatives at these coefficients.")
        return gradient


class _Derivative:
    """Of a sum of scalar forms, by the values of a Function or a Constant."""

    def __init__(self, forms: Forms, terms: list[Any], coefficient: Any) -> None:
        import ufl
        from ufl.algorithms import expand_derivatives

        self._fem, self._coefficient = import_dolfinx().fem, coefficient
        terms = [term for term in terms if is_among(coefficient, coefficients_in(term))]
        if is_function(coefficient):
            derivatives = [
                ufl.derivative(term, coefficient, ufl.TestFunction(coefficient.function_space)) for term in terms
            ]
        else:  # UFL has no derivative by a Constant, but it has one by the length of a step away from it
            mesh = coefficient.ufl_domain()
            self._direction = self._fem.Constant(mesh, np.zeros(coefficient.ufl_shape))
            step = ufl.variable(self._fem.Constant(mesh, 0.0))
            moved = {coefficient: coefficient + step * self._direction}
            derivatives = [ufl.diff(ufl.replace(term, moved), step) for term in terms]
        self._compiled = forms.compile(list(filter(has_integrals, map(expand_derivatives, derivatives))))

    def assemble(self) -> Floats:
        derivative = np.zeros(len(values_of(self._coefficient)))
        for form in self._compiled:
            if is_function(self._coefficient):
                derivative += self._fem.assemble_vector(form).array
                continue
            for place, direction in enumerate(np.eye(len(derivative))):
                values_of(self._direction)[:] = direction
                derivative[place] += self._fem.assemble_scalar(form)
        return derivative


def _at(form: Any, *functions: Any) -> Any:
    """With these in place of the test function and the trial function."""
    import ufl

    return ufl.replace(form, dict(zip(form.arguments(), functions, strict=True)))
