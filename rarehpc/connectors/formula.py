"""A limit state written as text. It is translated operation by operation, and never run as Python."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import Columns, Connector, LimitState
from rarehpc.errors import InputError
from rarehpc.validation import unknown

MOST_CHARACTERS = 20_000
MOST_DEPTH = 100

_Values = Mapping[str, Floats]  # the last axis is the points, so that arrays and numbers broadcast as for one point
_Term = Callable[[_Values], Any]
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")
_STAND_IN = re.compile(r"_input_(\d+)")
_TYPESET = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{SUPERSCRIPT TWO}": "^2 ",
        "\N{SUPERSCRIPT THREE}": "^3 ",
    }
)
_CONSTANTS = {"pi": math.pi, "e": math.e}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Any] = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sign", "floor", "ceil", "hypot")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "ln": np.log,
    "erf": special.erf,
    "erfc": special.erfc,
    "min": np.minimum,
    "max": np.maximum,
}
_REDUCTIONS: dict[str, Any] = {"min": np.min, "max": np.max, "sum": np.sum, "mean": np.mean}
_HINTS: dict[type, str] = {
    ast.Compare: "Write a margin that is <= 0 at failure, as in resistance - load. Compare only after `if`.",
    ast.BoolOp: "Join limit states with min (either fails) or max (both fail).",
    ast.Tuple: "Write decimals with a point, as in 0.5.",
    ast.Attribute: "Write a function by its name alone, as in sqrt(x).",
}


class Formula(Connector):
    """g as arithmetic on the inputs' names, such as "resistance - load * span^2 / 8".

    For a system, give a list with a text for each component.
    """

    def __init__(self, text: str | Sequence[str]) -> None:
        self._is_list = isinstance(text, list | tuple) and len(text) > 0
        self._texts = [_cleaned(one) for one in (text if self._is_list else [text])]

    def __str__(self) -> str:
        return "; ".join(self._texts)

    def __repr__(self) -> str:
        return f"Formula({(self._texts if self._is_list else self._texts[0])!r})"

    def outline(self) -> list[Any]:
        if not self._is_list:
            return [f"g = {self._texts[0]}"]
        return ["\n".join(f"g[{number}] = {text}" for number, text in enumerate(self._texts))]

    def connect(self, columns: Columns) -> LimitState:
        translator = _Translator(columns, with_arrays=False)
        terms = [translator.translate(text) for text in self._texts]
        for name in translator.used:
            if isinstance(columns[name], slice):
                raise InputError(f"{name} is a field, and a formula takes single numbers. Write g in Python.")

        def g(x: Floats) -> Floats:
            inputs = {name: x[:, columns[name]] for name in translator.used}
            with np.errstate(all="ignore"):  # the Problem's on_nan deals with what comes of it
                values = [np.broadcast_to(term(inputs), len(x)) for term in terms]
            return np.column_stack(values) if self._is_list else values[0]

        return g


class ArrayFormula:
    """A formula in numbers and arrays. Besides the `inputs` it may have any other names."""

    def __init__(self, text: str, inputs: Collection[str]) -> None:
        self.text = _cleaned(text)
        reserved = {*map(_composed, inputs), *_CONSTANTS, "if", "else", "and", "or", "not"}
        words = dict.fromkeys(_NAME.findall(self.text))
        translator = _Translator([*inputs, *(word for word in words if word not in reserved)], with_arrays=True)
        self._term = translator.translate(self.text)
        self.names = tuple(translator.used)
        self.defaults = [name for name in _CONSTANTS if name in words and name not in inputs]

    def __call__(self, values: _Values, count: int) -> Any:
        """The last axis of each value, and of the result, is the `count` points."""
        return self._term(values)


class _Translator:
    def __init__(self, names: Collection[str], with_arrays: bool) -> None:
        self._names, self._with_arrays = list(names), with_arrays
        self.used: dict[str, None] = {}

    def translate(self, text: str) -> _Term:
        # Stand-ins let an input have a name that Python reserves, such as `yield` or `lambda`.
        stand_ins = {_composed(name): f"_input_{number}" for number, name in enumerate(self._names)}
        others = _NAME.sub(lambda name: "" if name[0] in stand_ins else name[0], text)
        if taken := _STAND_IN.search(unicodedata.normalize("NFKC", others)):  # as Python reads names
            raise InputError(f"The formula has the {unknown('name', taken[0], self._names)}")
        try:
            with warnings.catch_warnings(action="ignore"):
                source = _NAME.sub(lambda name: stand_ins.get(name[0], name[0]), text)
                tree = ast.parse(source.replace("^", "**"), mode="eval")
        except (RecursionError, MemoryError):
            raise InputError("The formula has too many operations in a row. Group them in brackets.") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"Cannot read the formula {text[:200]!r}: {getattr(error, 'msg', error)}. Write one expression, with "
                "no `=`, with matching brackets, and with * for each product."
            ) from None
        return self._term(tree.body, 0)

    def _term(self, node: ast.expr, depth: int) -> _Term:
        if depth > MOST_DEPTH:
            raise InputError(f"The formula is nested more than {MOST_DEPTH} deep. Simplify it, or write it in Python.")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool) and value < 1e308:
                return lambda _: float(value)
            case ast.Name(id=name):
                return self._value_of(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                sign, operand = -1 if isinstance(node.op, ast.USub) else 1, self._term(node.operand, depth + 1)
                return lambda x: sign * operand(x)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self._chain(node, depth + 1)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                arguments = [self._term(argument, depth + 1) for argument in node.args]
                return _call(name, arguments, _REDUCTIONS if self._with_arrays else {})
            case ast.Subscript() if self._with_arrays:
                return self._part(node, depth + 1)
            case ast.IfExp():
                return self._choice(node, depth + 1)
            case ast.Call(func=ast.Attribute() as function):
                node = function
        raise self._refusal(node, _HINTS.get(type(node), "Use numbers, inputs, + - * / ^ and functions."))

    def _value_of(self, name: str) -> _Term:
        if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        if not (match := _STAND_IN.fullmatch(name)):
            raise InputError(f"The formula has the {unknown('name', name, [*self._names, *_CONSTANTS])}")
        name = self._names[int(match[1])]
        self.used[name] = None
        return lambda x: x[name]

    def _part(self, node: ast.Subscript, depth: int) -> _Term:
        array = self._term(node.value, depth)
        index = tuple(map(self._index, node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]))

        def part(x: _Values) -> Floats:
            values = np.asarray(array(x))
            if values.ndim <= len(index):
                raise InputError("it has more indices than the array has axes")
            return values[index]

        return part

    def _index(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Slice():
                return slice(self._index(node.lower), self._index(node.upper), self._index(node.step))
            case ast.Constant(value=int() as value):
                return int(value)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as value)):
                return -value
        raise self._refusal(node, "An index is a whole number from 0, or a slice such as 1:3.")

    def _chain(self, node: ast.expr, depth: int) -> _Term:
        """A loop over a + b + c + ..., so that a long sum does not count as deep."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append((_ARITHMETIC[type(node.op)], self._term(node.right, depth)))
            node = node.left
        first = self._term(node, depth)
        return lambda x: reduce(lambda value, step: step[0](value, step[1](x)), reversed(steps), first(x))

    def _choice(self, node: ast.IfExp, depth: int) -> _Term:
        test = node.test
        if not (isinstance(test, ast.Compare) and len(test.ops) == 1 and type(test.ops[0]) in _COMPARISONS):
            raise self._refusal(test, "After `if`, compare two values with <, <=, > or >=.")
        compare = _COMPARISONS[type(test.ops[0])]
        terms = [self._term(part, depth) for part in (test.left, test.comparators[0], node.body, node.orelse)]

        def choose(x: _Values) -> Floats:
            left, right, if_true, if_false = (term(x) for term in terms)
            return np.where(np.isnan(left) | np.isnan(right), np.nan, np.where(compare(left, right), if_true, if_false))

        return choose

    def _refusal(self, node: ast.expr, hint: str) -> InputError:
        try:
            part = _STAND_IN.sub(lambda match: self._names[int(match[1])], ast.unparse(node))[:200]
        except (RecursionError, ValueError, IndexError):  # too deep, a huge number, or a name run into a stand-in
            part = type(node).__name__
        return InputError(f"{part!r} is not allowed in a formula. {hint}")


def _cleaned(text: object) -> str:
    if not isinstance(text, str):
        raise InputError(f"A formula must be a text, not {text!r}. Put it in quotes.")
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. Write it in Python."
        )
    return " ".join(re.sub(r"#.*", "", _composed(text)).translate(_TYPESET).split())


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _reduced(reduction: Any, array: _Term) -> _Term:
    def over_elements(x: _Values) -> Floats:
        values = np.asarray(array(x))
        return reduction(values, axis=tuple(range(values.ndim - 1)))

    return over_elements


def _call(name: str, arguments: list[_Term], reductions: dict[str, Any]) -> _Term:
    function = _FUNCTIONS.get(name.lower())
    if name.lower() in reductions and len(arguments) == 1:
        return _reduced(reductions[name.lower()], arguments[0])
    if name.lower() in reductions and function is None:
        raise InputError(f"In the formula, {name} has {len(arguments)} arguments. Give it one array.")
    if function is None:
        wrong = unknown("function", name, _FUNCTIONS | reductions)
        raise InputError(f"The formula has the {wrong} A product needs its *.")
    takes_more = name.lower() in ("min", "max")
    if len(arguments) < function.nin or (len(arguments) > function.nin and not takes_more):
        raise InputError(
            f"In the formula, {name} has {len(arguments)} arguments. Give it {function.nin}{' or more' * takes_more}."
        )
    if takes_more:
        return lambda x: reduce(function, (argument(x) for argument in arguments))
    return lambda x: function(*(argument(x) for argument in arguments))
