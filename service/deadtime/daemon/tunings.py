"""Chooses the tuning that each loop starts with, and has the workers make what is missing."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import structlog

from deadtime.config.designs import unusable
from deadtime.config.tables import Config
from deadtime.daemon import worker
from deadtime.daemon.environment import Runner
from deadtime.daemon.first_choice import Choice, Job, configured, first_choice
from deadtime.errors import ConfigError, TuningError
from deadtime.loop.specification import loops_by_job
from deadtime.storage.records import StoredLoop
from deadtime.tuning.findings import LOSES_PROCESS
from deadtime.tuning.result import Tuning

log = structlog.get_logger()
T = TypeVar("T")


async def run_with_retry(workers: Runner, job: Callable[[], T]) -> T:
    """A worker that dies says nothing about its job, so the job gets a second one."""
    try:
        return await workers.run(job)
    except TuningError as error:
        if error.code != worker.FAILED:
            raise
        log.warning("worker failed", reason=error.cause)
    return await workers.run(job)


async def choose_tunings(
    config: Config,
    stored: Mapping[str, StoredLoop | None],
    parsed: dict[str, Tuning],
    workers: Runner,
) -> dict[str, Choice]:
    """A tuning for each loop in `stored`. `parsed` has stored tunings by their JSON.

    Raises ConfigError if the config's tuning is unusable, or if the workers fail.
    """
    loops = config.loops
    wanted = {name: first_choice(loops[name], loop, parsed) for name, loop in stored.items()}
    results = await _made(wanted, workers)
    lost = {
        name: error
        for name, error in results.items()
        if isinstance(error, TuningError)
        # Manual would lose an unstable process too.
        and error.code not in (worker.FAILED, LOSES_PROCESS)
        and wanted[name] != configured(loops[name])
    }
    results |= await _made({name: configured(loops[name]) for name in lost}, workers)
    errors = {name: error for name, error in results.items() if isinstance(error, TuningError)}
    if errors:
        raise ConfigError(*(f"{config.path}: {unusable(*each)}" for each in errors.items()))
    return {
        name: choice._replace(lost_model=lost[name].cause) if name in lost else choice
        for name, choice in results.items()
        if isinstance(choice, Choice)
    }


async def _made(
    wanted: Mapping[str, Choice | Job], workers: Runner
) -> dict[str, Choice | TuningError]:
    jobs = loops_by_job({name: job for name, job in wanted.items() if isinstance(job, Job)})
    if jobs:
        log.info("designing controllers", count=len(jobs))
    results: dict[str, Choice | TuningError] = {
        name: choice for name, choice in wanted.items() if isinstance(choice, Choice)
    }
    for job, names in jobs.items():
        try:
            tuning = await run_with_retry(workers, job)
        except TuningError as error:
            results |= dict.fromkeys(names, error)
        else:
            text = None if isinstance(job.source, str) else tuning.model_dump_json()
            results |= dict.fromkeys(names, Choice(tuning, text))
    return results
