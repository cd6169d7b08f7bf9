"""What compiled code does, and which variables and attributes it changes."""

import bisect
import dis
from collections import defaultdict
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any

Name = tuple[str, str]  # "variable" or "attribute", and its name

_WITHOUT_EFFECT = {"NOP", "RESUME", "PUSH_NULL", "PRECALL", "EXTENDED_ARG", "NOT_TAKEN"}
_KINDS = {"GLOBAL": "variable", "DEREF": "variable", "ATTR": "attribute", "METHOD": "attribute"}
_CHANGING_METHODS = {"append", "extend", "insert", "add", "update", "clear", "setdefault", "fill", "write", "put"}
_CONSTRUCTORS = {"__init__", "__post_init__"}


def instructions_of(code: CodeType) -> list[Any]:
    """With the names of its parameters. Comments, layout, its docstring and the names of its locals do not show."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _WITHOUT_EFFECT]
    offsets = [step.offset for step in steps]
    found: list[Any] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    for step in steps:
        if step.opcode in dis.hasconst:
            argument = code.co_consts[step.arg or 0]
        elif step.opcode in dis.hasjrel:
            argument = bisect.bisect_left(offsets, step.argval)
        else:
            argument = step.argval if step.opcode in dis.hasname else step.arg
        found += [step.opcode, argument]
    return found


def imports_of(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def written_and_read(codes: Iterable[CodeType]) -> tuple[set[Name], set[Name]]:
    """`calls += 1`, `calls[0] += 1` and `calls.append(x)` write `calls`, and do not count as reading it."""
    written: set[Name] = set()
    read: set[Name] = set()
    for code in codes:
        for steps in _chains(code):
            loaded: list[Name] = []
            targets: set[Name] = set()
            for step in steps:
                action, _, kind = step.opname.partition("_")
                if action == "STORE" and kind in ("SUBSCR", "SLICE"):
                    targets.update(loaded[-1:])
                elif kind not in _KINDS or (kind == "DEREF" and step.argval not in code.co_freevars):
                    continue
                elif action == "STORE":
                    targets.add((_KINDS[kind], step.argval))
                elif _KINDS[kind] == "attribute" and step.argval in _CHANGING_METHODS:
                    targets.update(loaded[-1:])
                else:
                    loaded.append((_KINDS[kind], step.argval))
            read |= set(loaded) - targets
            if code.co_name not in _CONSTRUCTORS:
                written |= targets
    return written, read


def _chains(code: CodeType) -> Iterator[list[dis.Instruction]]:
    """The steps of an expression such as `a.b[0] = 1` all start at the same place in the source."""
    by_start = defaultdict(list)
    for step in dis.get_instructions(code):
        by_start[step.positions and (step.positions.lineno, step.positions.col_offset)].append(step)
    return iter(by_start.values())
