"""Which tuning a loop starts with: the stored one or the config's. It needs no running daemon.

The stored tuning wins until the table that it came from is edited. An edit of `model` puts the
config's model and controller in use. An edit of `controller` or of the scan keeps the stored model
and designs again. A schedule's points outlive an edit of `model`, but not one of `schedule`.
"""

from dataclasses import dataclass
from typing import NamedTuple

from deadtime.config.tables import LoopConfig
from deadtime.daemon.fingerprints import edited_models, is_edited
from deadtime.loop.specification import Specification
from deadtime.storage.records import StoredLoop
from deadtime.tuning.design import prepare_for_flow
from deadtime.tuning.result import Tuning


class Choice(NamedTuple):
    tuning: Tuning | None
    text: str | None = None
    """Its JSON, if it is new to the loop's history."""
    lost_model: str | None = None
    """Why the config's model has taken the place of the stored one, if it has."""


@dataclass(frozen=True)
class Job:
    """What a worker must do before a loop can take a tuning in the middle of its scans."""

    source: Specification | str
    """A design to make, or the JSON of a finished one."""
    follows_flow: bool

    def __call__(self) -> Tuning:
        source = self.source
        tuning = Tuning.model_validate_json(source) if isinstance(source, str) else source.design()
        return prepare_for_flow(tuning) if self.follows_flow else tuning


def job_for(loop: LoopConfig, source: Specification | str) -> Job:
    return Job(source, "flow" in loop.tags)


def first_choice(
    loop: LoopConfig, stored: StoredLoop | None, parsed: dict[str, Tuning]
) -> Choice | Job:
    """The tuning, or the job that makes it. `parsed` caches stored tunings by their JSON."""
    settings = loop.settings
    text = stored.tuning if stored else None
    if stored is None or text is None:
        return configured(loop)
    if text not in parsed:
        parsed[text] = Tuning.model_validate_json(text)
    tuning = parsed[text]
    new_model, new_schedule = edited_models(stored.config_model, settings)
    has_points = bool(settings.schedule and settings.schedule.points)
    if new_schedule and (has_points or (tuning.schedule and settings.model)):
        return configured(loop)
    loses_points = new_schedule and tuning.schedule is not None
    if loses_points:
        tuning = tuning.model_copy(update={"schedule": None})
    # Points take the place of the model, so an edit of that leaves them alone.
    if new_model and tuning.schedule is None:
        return configured(loop)
    controller = tuning.settings
    edited = is_edited(stored.config_controller, settings.controller, tuning)
    if edited or settings.unsupported_by(controller, "flow" in loop.tags):
        controller = settings.controller
    elif tuning.scan == settings.scan and not loses_points:
        job = job_for(loop, text)
        return job if job.follows_flow else Choice(tuning)
    return _designed(loop, Specification.keeping_model(tuning, controller, settings.scan))


def configured(loop: LoopConfig) -> Choice | Job:
    return _designed(loop, Specification.configured(loop.settings))


def _designed(loop: LoopConfig, specification: Specification) -> Choice | Job:
    return Choice(None) if specification.waits_for_model else job_for(loop, specification)
