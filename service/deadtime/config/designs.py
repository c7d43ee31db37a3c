"""The tunings that a config asks for."""

from collections.abc import Mapping
from itertools import islice

from deadtime.config.tables import Config, LoopConfig
from deadtime.errors import ConfigError, TuningError
from deadtime.loop.specification import Specification, design_each
from deadtime.schema import child
from deadtime.tuning.result import Tuning

# A config that is refused anyway should be refused soon.
_MAX_CHECKED_BESIDE_MISTAKES = 20


def design_all(config: Config) -> dict[str, Tuning | None]:
    """Each loop's tuning, None where it waits for a model.

    Raises ConfigError with every loop whose controller cannot be used.
    """
    tunings, problems = _design(config.loops)
    if problems:
        raise ConfigError(*(f"{config.path}: {problem}" for problem in problems))
    return {name: tunings.get(name) for name in config.loops}


def design_problems(loops: Mapping[str, LoopConfig]) -> list[str]:
    """The unusable controllers of the first few loops, to report beside other mistakes."""
    return _design(dict(islice(loops.items(), _MAX_CHECKED_BESIDE_MISTAKES)))[1]


def unusable(name: str, error: TuningError) -> str:
    return f"{child('loops', name)}.controller: {error}"


def _design(loops: Mapping[str, LoopConfig]) -> tuple[dict[str, Tuning], list[str]]:
    wanted = {name: Specification.configured(loop.settings) for name, loop in loops.items()}
    results = design_each({name: each for name, each in wanted.items() if not each.waits_for_model})
    tunings = {name: result for name, result in results.items() if isinstance(result, Tuning)}
    errors = {name: result for name, result in results.items() if isinstance(result, TuningError)}
    return tunings, [unusable(name, error) for name, error in errors.items()]
