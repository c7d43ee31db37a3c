"""The base class of all tables of settings, and pydantic's errors rewritten for a user."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from deadtime.errors import ConfigError


class Table(BaseModel):
    """Immutable settings that refuse unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _check_rising(span: tuple[float, float]) -> tuple[float, float]:
    if not span[0] < span[1]:
        raise ValueError(f"[{span[0]:g}, {span[1]:g}] is empty; write [low, high] with low < high")
    if max(map(abs, span)) > 1e30:
        raise ValueError("the limits are beyond 1e30; use larger units")
    return span


# Strict, so that `true` and "5" are not taken for numbers.
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Flag = Annotated[bool, Field(strict=True)]
Span = Annotated[tuple[Number, Number], AfterValidator(_check_rising)]

T = TypeVar("T", bound=BaseModel)


def parse(schema: type[T], table: object, place: str = "", also_known: Iterable[str] = ()) -> T:
    """Check a table, or raise a ConfigError with all its mistakes, each prefixed by its place.

    `also_known` are keys that the caller has taken out, and that a misspelt one may have meant.
    """
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        raise ConfigError(
            *(_explain(e, schema, place, also_known) for e in error.errors())
        ) from None


def child(place: str, key: object) -> str:
    """The dotted name of `key` inside `place`, quoted as TOML would need it."""
    if isinstance(key, int):
        return f"{place}[{key}]"
    name = str(key)
    if not re.fullmatch(r"[\w-]+", name):
        name = json.dumps(name, ensure_ascii=False)
    return f"{place}.{name}" if place else name


def nearest(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: suggests the closest known name, or else lists them all."""
    names = sorted(known)
    close = difflib.get_close_matches(str(word).lower(), names, n=1)
    close = close or difflib.get_close_matches(str(word), names, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"use one of {', '.join(names)}" if names else "there are none"


_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
    "list_type": "a list in square brackets",
    "model_type": "a table",
    "dict_type": "a table",
    "model_attributes_type": "a table",
}


def _explain(
    error: ErrorDetails, schema: type[BaseModel], place: str, also_known: Iterable[str]
) -> str:
    kind, context = error["type"], error.get("ctx", {})
    place, keys = _locate(error["loc"], schema, place)
    if kind == "extra_forbidden":
        keys.update(also_known if len(error["loc"]) == 1 else ())
        text = f"unknown key; {nearest(error['loc'][-1], keys)}"
    elif kind == "missing":
        text = "missing; add it"
    elif kind in ("value_error", "assertion_error"):
        text = str(context["error"])
    elif kind == "union_tag_invalid":
        choices = re.findall(r"'([^']*)'", context["expected_tags"])
        text = f"unknown choice {context['tag']!r}; {nearest(context['tag'], choices)}"
    else:
        rule = f"should be {_EXPECTED[kind]}" if kind in _EXPECTED else error["msg"]
        text = f"{rule.removeprefix('Input ')}, but is {error['input']!r:.60}"
    return f"{place}: {text}" if place else text


def _locate(path: Iterable[int | str], schema: type[BaseModel], place: str) -> tuple[str, set[str]]:
    """The dotted name for pydantic's error path, and the keys allowed in the table that has it."""
    tables = [schema]
    keys: set[str] = set()
    for part in path:
        # The path names which member of a tagged union was taken; the file does not.
        if len(tables) > 1 and (chosen := [t for t in tables if part in _defaults(t)]):
            tables = chosen
            continue
        place = child(place, part)
        fields: Mapping[Any, Any] = {k: f for t in tables for k, f in t.model_fields.items()}
        keys = set(fields)
        if part in fields:
            tables = _tables_in(fields[part].annotation)
    return place, keys


def _defaults(table: type[BaseModel]) -> list[object]:
    return [field.default for field in table.model_fields.values()]


def _tables_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in get_args(annotation) for table in _tables_in(inner)]
