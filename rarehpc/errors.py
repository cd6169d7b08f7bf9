"""The errors that users see. Each message names the cause and the fix."""

import traceback
from pathlib import Path


class RarehpcError(Exception):
    """Work that could not be done. The command line exits with status 1."""


class InputError(RarehpcError, ValueError):
    """A mistake in a job, an option or a problem's definition. The command line exits with status 2."""


class DefinitionError(InputError):
    """A mistake in a problem's definition that only a solve shows. It ends the run, and is no solve without a value."""


class ModelError(RarehpcError):
    """The limit state raised, or returned something that cannot be used."""


def describe(error: BaseException) -> str:
    """One line on an exception from a user's code, with the place that raised it."""
    if isinstance(error, RarehpcError):
        return str(error)
    text = f"{type(error).__name__}: {error}"
    # The first frame is the caller's own; the first one outside rarehpc after it is the user's.
    frames = traceback.extract_tb(error.__traceback__)[1:]
    package = Path(__file__).parent
    foreign = [frame for frame in frames if not Path(frame.filename).is_relative_to(package)]
    if not foreign:
        return text
    place = [frame for frame in foreign if frame.filename == foreign[0].filename][-1]
    return f"{text} ({place.filename}, line {place.lineno})"
