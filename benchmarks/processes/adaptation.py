"""The figures of `--adapt`: learning on the processes that change, and its cost on the others.

A process that changes is compared with a gain-scheduled PI, and any other with `adapt` off. One
whose dynamics follow a signal gets a schedule by that signal, and runs its campaign twice.
"""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

from benchmarks.processes.baseline import under_pi
from benchmarks.processes.cache import Cache
from benchmarks.processes.campaign import Campaign, Score
from benchmarks.processes.commission import NotTunedError, commission
from benchmarks.processes.process import Process, ramp
from benchmarks.processes.rig import Rig

SCHEDULED_PI = {
    "PH": 0.51,
    "ConicalTank": 0.58,
    "PipeHeater": 0.14,
    "Fouling": 0.82,
    "Acurex": 0.26,
}
"""The IAE of a PI with a gain schedule, over the fixed PI's. It is quoted, and not run here."""

HEADER = "| process | tuned | compared with | IAE (worst seed) | hunts |\n" + "|---" * 5 + "|"


class Row(NamedTuple):
    kind: type[Process]
    ratios: list[float]
    hunts: list[int]
    seeds: int

    def __str__(self) -> str:
        cells = [self.kind.__name__, f"{len(self.ratios)}/{self.seeds}"]
        cells.append("scheduled PI" if self.kind.changes_with else "`adapt` off")
        if self.ratios:
            cells.append(f"{median(self.ratios):.2f} ({max(self.ratios):.2f})")
            cells.append(f"{median(self.hunts):g} ({max(self.hunts)})")
        return f"| {' | '.join(cells)} |"


def measure(
    kind: type[Process], seeds: Sequence[int], controller: Mapping[str, Any], cache: Cache
) -> Row:
    row, learning = Row(kind, [], [], len(seeds)), {"adapt": "apply"}
    by = {"flow": "operating_point", "time": None}.get(str(kind.changes_with), kind.changes_with)
    table = {**learning, "schedule": {"by": by}} if by else learning

    def tuned(seed: int, extra: Mapping[str, Any]) -> Rig:
        with cache.fits():
            return commission(kind(seed), controller, extra)[0]

    for seed in seeds:
        try:
            own = _score(tuned(seed, table), seed, twice=bool(by))
        except NotTunedError:
            continue
        if kind.changes_with:
            pi = cache.score(
                ("adapt", kind.__name__, seed),
                lambda seed=seed: _score(under_pi(kind(seed)), seed, twice=bool(by)),
            )
            reference_iae = pi.iae * SCHEDULED_PI[kind.__name__]
        else:
            reference_iae = _score(tuned(seed, {}), seed, twice=False).iae
        row.ratios.append(own.iae / reference_iae)
        row.hunts.append(own.hunts)
    return row


def summary(rows: Iterable[Row]) -> str:
    lines, tuned = [], [row for row in rows if row.ratios]
    for changes, title in ((True, "that change"), (False, "that do not change")):
        if group := [row for row in tuned if bool(row.kind.changes_with) == changes]:
            ratios = [median(row.ratios) for row in group]
            lines.append(
                f"Processes {title}: IAE {median(ratios):.2f} at the median and {max(ratios):.2f} "
                f"at worst; {sum(median(row.hunts) for row in group):g} stages end in hunting."
            )
    return "\n".join(lines)


def _score(rig: Rig, seed: int, *, twice: bool) -> Score:
    """With `twice`, the second pass is scored. The first ends with a slow return to the start."""
    process = rig.process
    if twice:
        stages = process.stages
        start = {name: getattr(process, name) for stage in stages for name in stage.conditions}
        process.stages = (*stages, ramp(stages[-1].seconds, process.loops[0].pv, **start))
        Campaign(rig, measures_valve=False).run(seed)
        process.stages = stages
    return Campaign(rig, measures_valve=False).run(seed)
