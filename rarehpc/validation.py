"""Checks of users' settings: the nearest name for an unknown one, the allowed range for a bad value."""

import codecs
import difflib
import os
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    PydanticUserError,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import PydanticUndefined

from rarehpc.bundled import canonical
from rarehpc.errors import InputError

_KINDS = {
    "integer": "a whole number",
    "number": "a number",
    "string": "a text",
    "boolean": "true or false",
    "array": "a list",
    "object": "a table",
}
_MOST_LISTED = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


class Settings(BaseModel):
    """The base of every table of options."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _convert(cls, value: Any, convert: Any, _: ValidationInfo) -> Any:
        try:
            converted = convert(value)
        except ValidationError as error:
            if not (isinstance(value, str) and any(fault["type"] == "literal_error" for fault in error.errors())):
                raise
            converted = convert(canonical(value))  # "vMFN" for "vmfn"
        if isinstance(value, bool) and not isinstance(converted, bool):
            raise ValueError("")
        return converted


S = TypeVar("S", bound=Settings)


def check(model: type[S], values: Mapping[str, Any], where: str) -> S:
    """Build `model` from `values`, or raise one InputError that lists every mistake."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        # A union reports once per member; one line per key is enough.
        faults = {fault["loc"][:1]: fault for fault in reversed(error.errors())}
        lines = [f"{where}: {_explain(model, values, fault)}" for fault in reversed(faults.values())]
        raise InputError("\n".join(lines)) from None


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among `valid`."""
    names = list(valid)
    if not names:
        return f"unknown {kind} {name!r}. There are none to set; remove it."
    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += ", and others"
    return f"unknown {kind} {name!r}.{_suggestion(name, names)} Valid: {listed}."


def user_path(text: str, folder: Path = Path()) -> Path:
    """With ~ expanded, and its accents composed or not as on the disk; macOS and Linux differ in that."""
    spellings = text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)
    try:
        paths = [folder / Path(spelling).expanduser() for spelling in spellings]
    except RuntimeError:
        raise InputError(f"{text} names the home of no known user. For your own, start with ~/.") from None
    return next(filter(os.path.exists, paths), paths[0])


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def list_defaults(model: type[Settings]) -> str:
    fields = model.model_fields.items()
    return "  ".join(f"{field.alias or name}={_shown(field.get_default())}" for name, field in fields)


def _shown(default: Any) -> str:
    return "" if default is None or default is PydanticUndefined else str(default).lower().replace(" ", "")


def _suggestion(name: object, valid: list[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.4)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def _explain(model: type[Settings], values: Mapping[str, Any], fault: Any) -> str:
    reason = str(fault["ctx"]["error"]) if fault["type"] == "value_error" else ""
    if not fault["loc"]:
        return reason
    key = str(fault["loc"][0])
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    if key not in fields:
        return unknown("key", key, fields)
    schemas = _schemas(model, key)
    allowed = " or ".join(filter(None, map(_allowed, schemas))) or f"another value ({fault['msg']})"
    if key not in values:
        return f"{key} is missing. Set it to {allowed}."
    choices = [choice for schema in schemas for choice in schema.get("enum", []) if isinstance(choice, str)]
    advice = reason or f"Use {allowed}.{_suggestion(values[key], choices)}"
    return f"{key} = {values[key]!r} is not allowed. {advice}"


def _schemas(model: type[Settings], key: str) -> list[dict[str, Any]]:
    try:
        schema = model.model_json_schema()["properties"][key]
    except PydanticUserError:  # a problem's option of a type that JSON cannot describe
        return []
    return list(schema.get("anyOf", [schema]))


def _allowed(schema: dict[str, Any]) -> str:
    if "enum" in schema:
        return "one of " + ", ".join(map(repr, schema["enum"]))
    if "const" in schema:
        return repr(schema["const"])
    bounds = " and ".join(f"{sign} {schema[key]}" for key, sign in _BOUNDS.items() if key in schema)
    return f"{_KINDS.get(schema.get('type', ''), '')} {bounds}".strip()
