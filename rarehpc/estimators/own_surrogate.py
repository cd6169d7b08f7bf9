"""The regressor that a user gives as `surrogate`, as an object or by its place in a file."""

from pathlib import Path
from typing import Any

from rarehpc.errors import InputError, describe
from rarehpc.model.code_digest import code_digest
from rarehpc.model.user_files import UserFile, split_reference

_DEFAULT_NAME = "surrogate"
_NEEDS = "an object with fit(u, y) and predict(u, return_std=True), as in scikit-learn"


class OwnSurrogate:
    """The `digest` is of its parameters and of the user's code in it. A store tells regressors apart by that."""

    def __init__(self, regressor: Any, name: str, file: UserFile | None = None) -> None:
        self.regressor, self.file = regressor, file
        self.digest = code_digest([regressor], with_state=True)
        self.label = f"{name} {self.digest}"

    def __repr__(self) -> str:
        return self.label


def own_surrogate(given: Any) -> OwnSurrogate | None:
    """The check of the option. A file is looked for from the working directory."""
    if isinstance(given, str | Path) and split_reference(str(given)):
        return load_surrogate(str(given), Path())
    if given is None or isinstance(given, OwnSurrogate):
        return given
    if not _is_regressor(given):
        raise ValueError(f'Use {_NEEDS}, or name one in a file: "FILE.py:NAME".')
    steps = getattr(given, "steps", None)  # of a pipeline, whose last step says most
    last = steps[-1][-1] if type(given).__name__ == "Pipeline" and steps else given
    return OwnSurrogate(given, type(last).__name__)


def load_surrogate(reference: str, folder: Path) -> OwnSurrogate:
    """`reference` is "file.py:name". The name is that of a regressor, or of a function or class that makes one."""
    path, name = split_reference(reference) or (reference, "")
    file = UserFile.read("surrogate", path, folder)
    defined = vars(file.module())
    if (key := name or _DEFAULT_NAME) not in defined:
        fitting = [one for one, value in defined.items() if _is_candidate(value, file)]
        fix = f"Name one of {', '.join(fitting)}, as in {path}:{fitting[0]}." if fitting else f"Set it to {_NEEDS}."
        raise InputError(f"{file.path} does not define `{key}`. {fix}")
    regressor = defined[key]
    if callable(regressor) and not _is_regressor(regressor):
        try:
            regressor = regressor()
        except Exception as error:
            raise InputError(
                f"{file.path}: {key}() must make a regressor, from no arguments. It raised {describe(error)}"
            ) from error
    if not _is_regressor(regressor):
        raise InputError(f"{file.path}: `{key}` gives {regressor!r}. It must give {_NEEDS}.")
    return OwnSurrogate(regressor, f"{file.path.name}:{name}" if name else file.path.name, file)


def _is_regressor(given: Any) -> bool:
    return not isinstance(given, type) and all(callable(getattr(given, name, None)) for name in ("fit", "predict"))


def _is_candidate(value: Any, file: UserFile) -> bool:
    return _is_regressor(value) or (callable(value) and getattr(value, "__module__", "") == file.module_name)
