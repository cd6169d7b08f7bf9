"""Finding numba, which some platforms have no wheel of."""

from importlib import import_module

from rarehpc.errors import InputError


def why_no_numba() -> str:
    """The rest of a sentence, or nothing if numba can be imported."""
    try:
        import_module("numba")
    except ImportError as error:
        return f"numba cannot be imported ({error}). Install it with pip, or with conda where pip has no wheel"
    return ""


def require_numba(needed_by: str) -> None:
    if reason := why_no_numba():
        raise InputError(f"{needed_by} needs numba, but {reason}.")
