"""What a Problem's `copula` says, as groups of inputs with the dependence within each."""

from collections.abc import Mapping, Sequence
from typing import Any

from rarehpc.errors import InputError
from rarehpc.inputs.foreign_copulas import read_copula
from rarehpc.inputs.pairs import Pair, named_pair
from rarehpc.inputs.vines import Dependence, Vine
from rarehpc.validation import unknown

Group = tuple[Sequence[str], Dependence]


def copula_groups(names: list[str], copula: Any) -> list[Group]:
    """`names` are the inputs that can be joined. An object alone joins them all, in their order."""
    if not isinstance(copula, Mapping):
        return [_foreign(names, copula)]
    groups, pairs = [], []
    for joined, given in _entries(copula):
        for name in joined:
            if name not in names:
                raise InputError(f"copula: {unknown('random input', name, names)}")
        if not isinstance(given, Mapping):
            groups.append(_foreign(joined, given))
        elif len(joined) == 2:
            pairs.append((joined[0], joined[1], named_pair(given, f"The copula of {joined[0]} and {joined[1]}")))
        else:
            raise InputError(f"copula: a family by name joins two inputs, not {joined!r}. Give it pair by pair.")
    if pairs:
        groups.append(_tree(names, pairs))
    listed = [name for joined, _ in groups for name in joined]
    if twice := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f"copula: {twice[0]} is in two copulas. Join all of their inputs in one vine.")
    return groups


def _entries(table: Mapping[Any, Any]) -> list[tuple[tuple[str, ...], Any]]:
    """From {("a", "b"): copula}, or from {"a": {"b": copula}} as TOML's `a.b = ...` gives it."""
    entries = []
    for key, value in table.items():
        if isinstance(key, tuple):
            entries.append((key, value))
        elif isinstance(value, Mapping) and all(isinstance(inner, Mapping) for inner in value.values()):
            entries += [((key, other), inner) for other, inner in value.items()]
        else:
            raise InputError(
                f'copula: {key!r} is no pair of inputs. Write {{("a", "b"): {{"family": "clayton", "tau": 0.4}}}}, or '
                'a.b = { family = "clayton", tau = 0.4 } in a job.'
            )
    return entries


def _foreign(names: Sequence[str], copula: Any) -> Group:
    dependence, count = read_copula(copula)
    if count != len(names):
        raise InputError(
            f"copula has {count} variables, for the {len(names)} inputs {', '.join(names)}. To join only some, name "
            'them: copula={("a", "b"): copula}.'
        )
    return names, dependence


def _tree(names: list[str], pairs: list[tuple[str, str, Pair]]) -> Group:
    """Two inputs that are paired with the same third one are independent once that is given."""
    joined = [name for name in names if any(name in pair[:2] for pair in pairs)]
    links: dict[int, list[tuple[int, Pair]]] = {}
    waiting = [(joined.index(first), joined.index(second), pair) for first, second, pair in pairs]
    while waiting:
        reached = [entry for entry in waiting if entry[0] in links or entry[1] in links]
        if not reached:
            links[min(min(entry[:2]) for entry in waiting)] = []
            continue
        first, second, pair = reached[0]
        waiting.remove(reached[0])
        if first in links and second in links:
            raise InputError(
                f"copula: the pair of {joined[first]} and {joined[second]} closes a ring, and pairs alone do not "
                "define that. Leave one pair out, or use a vine of pyvinecopulib."
            )
        if first in links:
            links[second] = [(first, pair.swapped())]
        else:
            links[first] = [(second, pair)]
    return joined, Vine(list(links.items()))
