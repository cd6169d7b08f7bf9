"""Running a user's Python file that holds a method or a surrogate, here or on a worker."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

from rarehpc.errors import InputError, describe
from rarehpc.model.sources import digest_of, imported_helpers, make_importable
from rarehpc.validation import user_path


@dataclass(frozen=True)
class UserFile:
    """It holds the file's text, so that workers run what the driver ran, whatever is edited meanwhile."""

    kind: str  # what it holds, for messages
    path: Path
    source: bytes = field(repr=False)
    helpers: tuple[tuple[str, str], ...]  # a digest of each module beside it that it imports

    @classmethod
    def read(cls, kind: str, name: str, folder: Path) -> "UserFile":
        path = user_path(name, folder).resolve()
        try:
            source = path.read_bytes()
            return cls(kind, path, source, tuple(sorted(imported_helpers(source, path.parent).items())))
        except OSError as error:
            raise InputError(f"Cannot read the {kind} file {path}: {error.strerror}. Check the path.") from None

    @property
    def module_name(self) -> str:
        """The same in every process, so that what the file defines can be pickled by its name."""
        return f"rarehpc_{self.kind}_{digest_of(bytes(self.path), self.source, repr(self.helpers).encode())}"

    def module(self) -> ModuleType:
        """As with an import, each edition of the file runs once in a process."""
        if self.module_name in sys.modules:
            return sys.modules[self.module_name]
        module = sys.modules[self.module_name] = ModuleType(self.module_name)
        module.__file__ = str(self.path)
        make_importable(self.path.parent, dict(self.helpers))
        try:
            exec(compile(self.source, self.path, "exec"), module.__dict__)
        except BaseException as error:
            del sys.modules[self.module_name]
            if isinstance(error, KeyboardInterrupt):
                raise
            raise InputError(f"The {self.kind} file {self.path} does not run: {describe(error)}") from error
        return module


def split_reference(text: str) -> tuple[str, str] | None:
    """The path and the name of "file.py:name", or of "file.py" with the name "". None for any other text."""
    text = text.strip()
    if text.endswith(".py"):
        return text, ""
    path, _, name = text.rpartition(":")
    return (path, name) if path.endswith(".py") else None
