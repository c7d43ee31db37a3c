"""Runs the fit and the design that follow a relay test, in a worker process."""

from functools import partial

import structlog

from deadtime.config.tables import LoopConfig
from deadtime.daemon.environment import Runner
from deadtime.daemon.tunings import run_with_retry
from deadtime.errors import TuningError
from deadtime.loop.autotune import FitJob
from deadtime.loop.core import LoopCore
from deadtime.loop.proposal import Proposal
from deadtime.tuning.design import prepare_for_flow

log = structlog.get_logger()


async def run_fit(
    name: str, loop: LoopConfig, core: LoopCore, job: FitJob, workers: Runner
) -> None:
    """Give the core the proposal, or the reason why there is none."""
    result: Proposal | TuningError
    try:
        result = await run_with_retry(workers, fit_job_for(loop, core.placing(job)))
        log.info("proposal ready", loop=name)
    except TuningError as error:
        result = error
        log.warning("fit failed", loop=name, reason=str(error))
    core.autotune.finish_fit(job, result)


def fit_job_for(loop: LoopConfig, fit: FitJob) -> FitJob:
    return partial(_fit_for_flow, fit) if "flow" in loop.tags else fit


def _fit_for_flow(fit: FitJob) -> Proposal:
    proposal = fit()
    return proposal.model_copy(update={"tuning": prepare_for_flow(proposal.tuning)})
