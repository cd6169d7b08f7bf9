"""Whether a UFL form is affine in some of its Functions and Constants."""

from collections.abc import Sequence
from typing import Any

_PASSING = (
    *("Sum", "Indexed", "IndexSum", "ComponentTensor", "ListTensor", "Variable", "Restricted"),
    *("Grad", "Conj", "Real", "CellAvg", "FacetAvg"),
)


class Unsuited(Exception):
    """Says why the problem has to be solved sample by sample."""


class _NotAffine(Exception):
    pass


def why_not_affine(form: Any, random: Sequence[Any]) -> str | None:
    """The rest of a sentence about the form."""
    from ufl import classes
    from ufl.algorithms import expand_derivatives
    from ufl.corealg.traversal import unique_post_traversal

    passing = tuple(getattr(classes, name) for name in _PASSING)

    def source(node: Any, inside: list[Any]) -> Any:
        """A random coefficient that the node depends on, given the same of its operands."""
        if not node.ufl_operands:
            return next((one for one in random if one is node), None)
        found = [one for one in inside if one is not None]
        if not found or isinstance(node, passing):
            return next(iter(found), None)
        if isinstance(node, classes.Product) and len(found) > 1:
            raise _NotAffine(f"multiplies {name_of(found[0])} by {name_of(found[1])}")
        if isinstance(node, classes.Division) and inside[1] is not None:
            raise _NotAffine(f"divides by {name_of(inside[1])}")
        if not isinstance(node, classes.Product | classes.Division | classes.Conditional):
            place = "a condition" if isinstance(node, classes.Condition) else type(node).__name__.lower()
            raise _NotAffine(f"has {name_of(found[0])} inside {place}")
        return found[0]

    try:
        for integral in expand_derivatives(form).integrals():
            sources: dict[Any, Any] = {}
            for node in unique_post_traversal(integral.integrand()):
                sources[node] = source(node, [sources[operand] for operand in node.ufl_operands])
    except _NotAffine as reason:
        return str(reason)
    return None


def name_of(coefficient: Any) -> str:
    return f'the Function "{coefficient.name}"' if hasattr(coefficient, "function_space") else "a Constant"
