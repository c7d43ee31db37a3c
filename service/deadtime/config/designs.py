"""The tunings that a config asks for. Equal models are designed once."""

from collections.abc import Hashable, Mapping
from itertools import islice

from deadtime.config.tables import Config, LoopConfig
from deadtime.errors import ConfigError, TuningError
from deadtime.schema import child
from deadtime.tuning.design import design, needs_model
from deadtime.tuning.result import Tuning

# A config that is refused anyway should be refused soon.
_MAX_CHECKED_BESIDE_MISTAKES = 20


def design_all(
    config: Config, known: Mapping[str, Tuning | None] | None = None
) -> dict[str, Tuning | None]:
    """Each loop's tuning, None where it waits for a model. Those in `known` are taken as they are.

    Raises ConfigError with every loop whose controller cannot be used.
    """
    known = known or {}
    unknown = {name: loop for name, loop in config.loops.items() if name not in known}
    tunings, problems = _design(unknown)
    if problems:
        raise ConfigError(*(f"{config.path}: {problem}" for problem in problems))
    return {name: known[name] if name in known else tunings.get(name) for name in config.loops}


def design_problems(loops: Mapping[str, LoopConfig]) -> list[str]:
    """To report beside a config's other mistakes."""
    return _design(dict(islice(loops.items(), _MAX_CHECKED_BESIDE_MISTAKES)))[1]


def _design(loops: Mapping[str, LoopConfig]) -> tuple[dict[str, Tuning], list[str]]:
    results: dict[Hashable, Tuning | TuningError] = {}
    tunings, problems = {}, []
    for name, loop in loops.items():
        key = (loop.settings.model, loop.settings.controller, loop.settings.scan)
        if loop.settings.model is None and needs_model(loop.settings.controller):
            continue
        if key not in results:
            try:
                results[key] = design(*key)
            except TuningError as error:
                results[key] = error
        if isinstance(result := results[key], Tuning):
            tunings[name] = result
        else:
            problems.append(f"{child('loops', name)}.controller: {result}")
    return tunings, problems
