"""Reads TOML files in the encodings and with the line ends that editors save."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from deadtime.errors import ConfigError

MAX_BYTES = 32 * 2**20
# Python calls these printable, but they are invisible: joiners, fillers, variation selectors.
_BLANK = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]"
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding named by a byte-order mark, or UTF-16 if the first bytes look like it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def invisible_in(text: str) -> str | None:
    """Describe the first character that an editor shows as a plain space or not at all, if any."""
    if text.isprintable() and (text.isascii() or not _BLANK.search(text)):
        return None
    for position, character in enumerate(text, 1):
        if _BLANK.match(character) or not (character.isprintable() or character in "\t\n"):
            name = unicodedata.name(character, "control character").lower()
            return (
                f"an invisible character, U+{ord(character):04X} ({name}), at position {position}"
            )
    return None


def _remedy(text: str, error: Exception) -> str:
    """The remedy for a syntax error. Pasted text often has an invisible character."""
    place = re.search(r"at line (\d+), column (\d+)\)$", str(error))
    if place is None:
        return "correct that line"
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
    # Look first where the parser stopped, since the rest of the line may be a comment or a unit.
    visible = "".join(c if c.isascii() else " " for c in line[: column - 1])
    if found := invisible_in(visible + line[column - 1 : column]):
        return f"that line has {found}; delete it, or type a plain space"
    if found := invisible_in(line):
        return f"correct that line, which has {found}"
    return "correct that line"


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Raises a ConfigError that says why they cannot be read."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; check the path and its rights") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{path}: larger than {MAX_BYTES >> 20} MiB; is this the config file?")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        remedy = "save the file as UTF-8"
        # Windows editors save a no-break space as one byte, on a line that looks like plain ASCII.
        up_to = data[: error.start + 1].rpartition(b"\n")[2]
        if not marked_encoding(data) and (found := invisible_in(up_to.decode("cp1252", "replace"))):
            remedy = f"it seems to have {found}; delete that, and {remedy}"
        raise ConfigError(f"{path}: line {line} is in an unknown encoding; {remedy}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}; {_remedy(text, error)}") from None
