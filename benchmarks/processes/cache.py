"""Keeps the fits and the PI's scores between runs, since a change of tuning alters neither.

An entry's key includes the source code that made it, so an edit never gives a stale result. The
entries are pickles: use a folder that only you can write.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

from deadtime import control, identification
from deadtime.errors import TuningError
from deadtime.identification.fit import estimate

T = TypeVar("T")

_FIT_SOURCES = (
    Path(identification.__file__).parent,
    *(
        Path(control.__file__).with_name(f"{name}.py")
        for name in ("model", "sampling", "frequency")
    ),
)


class Cache:
    def __init__(self, folder: Path | None) -> None:
        """Without a folder, nothing is kept."""
        self._folder = folder

    def score(self, key: object, compute: Callable[[], T]) -> T:
        """For a result that depends on this benchmark's own code alone."""
        return self._get((_digest(Path(__file__).parent), key), compute)

    @contextmanager
    def fits(self) -> Iterator[None]:
        """Within this context, a record that was fitted before is not fitted again."""
        fit = estimate.fit

        def remembered(*arguments: Any, **options: Any) -> estimate.Fit:
            def attempt() -> estimate.Fit | TuningError:
                try:
                    return fit(*arguments, **options)
                except TuningError as error:
                    return error

            result = self._get((_digest(*_FIT_SOURCES), arguments, options), attempt)
            if isinstance(result, TuningError):
                raise result
            return result

        with patch.object(estimate, "fit", remembered):
            yield

    def _get(self, key: object, compute: Callable[[], T]) -> T:
        if self._folder is None:
            return compute()
        path = self._folder / hashlib.sha256(pickle.dumps(key)).hexdigest()
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".part")
            draft.write_bytes(pickle.dumps(compute()))
            draft.replace(path)
        return pickle.loads(path.read_bytes())


@cache
def _digest(*places: Path) -> str:
    files = [file for place in places for file in sorted(place.rglob("*.py")) or [place]]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
