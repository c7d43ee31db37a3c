"""Reads the options of `deadtime simulate` that hold tables, and names options in messages."""

import tomllib
from typing import Annotated, Any

from pydantic import BeforeValidator

from deadtime.errors import ConfigError
from deadtime.schema import Table, parse
from deadtime.simulation.request import PlantTable, Request
from deadtime.tuning.settings import ControllerSettings


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _inline_table(text: str | None) -> Any:
    """A TOML table as typed on the command line, with or without its braces."""
    if text is None:
        return None
    braced = text if text.lstrip().startswith("{") else f"{{{text}}}"
    try:
        return tomllib.loads(f"table = {braced}")["table"]
    except (ValueError, RecursionError):
        raise ValueError(
            f"{text!r:.80} is not a TOML table; write {{key = value, ...}}, with text in quotes"
        ) from None


class _Options(Request):
    plant: Annotated[PlantTable | None, BeforeValidator(_inline_table)] = None


class _Compared(Table):
    compare: ControllerSettings


def read_request(**options: object) -> Request:
    try:
        return parse(_Options, options)
    except ConfigError as error:
        lines = (problem.partition(":") for problem in error.problems)
        raise ConfigError(*(f"{flag(key)}:{text}" for key, _, text in lines)) from None


def read_compared(text: str) -> ControllerSettings:
    """A `--compare` option: the name of a structure, or a controller table."""
    try:
        table = _inline_table(text) if {"=", "{"} & set(text) else {"structure": text}
    except ValueError as error:
        raise ConfigError(f"--compare: {error}") from None
    try:
        return parse(_Compared, {"compare": table}).compare
    except ConfigError as error:
        raise ConfigError(*(f"--{problem}" for problem in error.problems)) from None
