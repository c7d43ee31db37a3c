"""The file behind a `--plot` option."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from deadtime.errors import UserError


@contextmanager
def saved_figure(path: Path) -> Iterator[Figure]:
    """A figure to draw on, which is saved at the end in the format of the path's suffix."""
    # A name or unit with dollar signs is not TeX, and one in a script that the font lacks is
    # no reason to print warnings.
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support")
        figure = Figure(figsize=(10, 6), layout="constrained")
        yield figure
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise UserError(f"--plot: {path}: {error.strerror}; choose another place") from None
