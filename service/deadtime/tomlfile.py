"""Reads TOML files as editors really save them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from deadtime.errors import ConfigError

MAX_BYTES = 32 * 2**20


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes declare, or give away in the case of UTF-16."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, or a ConfigError that says why they cannot be had."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; check the path and its rights") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{path}: larger than {MAX_BYTES >> 20} MiB; is this the config file?")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}: line {line} is in an unknown encoding; save the file as UTF-8"
        ) from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}; correct that line") from None
