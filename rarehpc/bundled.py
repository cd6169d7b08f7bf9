"""The problems, jobs and starters that ship with the package."""

import unicodedata
from pathlib import Path

_PACKAGE = Path(__file__).parent


def bundled(folder: str, suffix: str) -> dict[str, Path]:
    """The files of one folder, by the name that users type. The suffix "/" gives its folders."""
    # A wheel carries the folders inside the package; a checkout has them beside it.
    root = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
    return {canonical(path.stem): path for path in sorted((root / folder).glob(f"*{suffix}"))}


def canonical(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().lower().replace("_", "-")
