"""What a job needs to know of a method that a user has added."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rarehpc.bundled import canonical
from rarehpc.estimators.methods import BUILT_IN, Method
from rarehpc.model.code_digest import code_digest
from rarehpc.model.loading import find_problem, option_model
from rarehpc.model.user_files import split_reference


def own_method_digest(method: Method) -> str | None:
    """None for a method of rarehpc."""
    own = method.own
    return None if own is None else code_digest([own.estimator, own.options], home=own.estimator)


def register_from_problems(problems: Iterable[Any], methods: Iterable[Any], folder: Path) -> None:
    """A problem's file may register a method. So it is run first, if a method is neither built in nor a file."""
    if all(canonical(str(name)) in BUILT_IN or split_reference(str(name)) for name in methods):
        return
    for problem in problems:
        if str(problem).endswith(".py"):
            option_model(find_problem(str(problem), {}, folder))
