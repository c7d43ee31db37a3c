"""The tuning that is exported (the subject of an export), and where it comes from."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from deadtime.config.load import load_config
from deadtime.control.model import Model
from deadtime.daemon.first_choice import Job, first_choice
from deadtime.errors import CommandError, ConfigError, TuningError
from deadtime.export.stored import stored_loop
from deadtime.loop.proposal import Proposal
from deadtime.loop.settings import LoopSettings
from deadtime.schema import child, nearest
from deadtime.simulation.speeds import point_at
from deadtime.storage.records import HistoryEntry
from deadtime.tuning.result import Tuning
from deadtime.tuning.schedule import model_of

_HOW = {
    "autotune": "accepted after a relay test",
    "controller": "retuned",
    "rollback": "rolled back",
    "adaptation": "accepted from learning",
    "learnt": "learnt",
    "undo": "restored after learning",
    "fallback": "made cautious after an oscillation",
}


@dataclass(frozen=True)
class Subject:
    name: str
    settings: LoopSettings
    state_dir: Path
    tuning: Tuning
    entry: HistoryEntry | None = None
    """Its place in the loop's history, if it has one."""
    proposal: Proposal | None = None
    """The proposal that it belongs to, if nobody has accepted it yet."""
    position: float = math.nan
    """The loop's place on its schedule, if that is known."""
    redesigned: bool = False
    """Whether it is a new design for the entry's model, because the config has been edited."""

    @property
    def point(self) -> Tuning:
        """The one design that stands for the tuning: of a schedule, the nearest or the newest."""
        return self.tuning if math.isnan(self.position) else point_at(self.tuning, self.position)

    def require_model(self) -> Model:
        if self.point.model is None:
            raise CommandError("the loop has no model; run an autotune, or put one in the config")
        return self.point.model

    def models(self) -> list[Model]:
        """Its one model, or that of each point of its schedule."""
        schedule = self.tuning.schedule
        return [model_of(p) for p in schedule.points] if schedule else [self.require_model()]

    @property
    def source(self) -> str:
        """In words, with who and when."""
        entry = self.entry
        if self.proposal:
            return "a proposal that has not been accepted"
        if entry is None:
            return "from the config"
        when = local_time(entry.time)
        if self.redesigned:
            return f"the config's settings, on the model that was stored on {when}"
        if entry.source == "config":
            return f"loaded from the config on {when}"
        return f"{_HOW.get(entry.source, entry.source)} by {entry.who} on {when}"


def local_time(unix_seconds: float) -> str:
    return f"{datetime.fromtimestamp(unix_seconds).astimezone():%Y-%m-%d %H:%M %Z}"


def from_config(path: Path, name: str) -> Subject:
    """The tuning that a daemon would start with. Its state is only read. Raises UserError."""
    config = load_config(path, wired=False)
    if name not in config.loops:
        raise ConfigError(f"{path}: no loop is named {name!r}; {nearest(name, config.loops)}")
    loop, state_dir = config.loops[name], config.service.state_dir
    stored = stored_loop(state_dir, name)
    choice = first_choice(loop, stored, {})
    try:
        tuning = choice() if isinstance(choice, Job) else choice.tuning
    except TuningError as error:
        raise ConfigError(f"{path}: {child('loops', name)}.controller: {error}") from None
    if tuning is None or not tuning.resolved:
        raise ConfigError(
            f"{path}: {child('loops', name)} has no model, here or in {state_dir}; run "
            "`deadtime tune` and accept its proposal, or add a model"
        )
    if stored is None or choice == first_choice(loop, None, {}):
        return Subject(name, loop.settings, state_dir, tuning)
    entry = next(each for each in stored.history if each.id == stored.in_use)
    redesigned = isinstance(choice, Job) and not isinstance(choice.source, str)
    return Subject(name, loop.settings, state_dir, tuning, entry, redesigned=redesigned)
