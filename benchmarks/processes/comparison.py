"""The product beside the PI: one row for each process, and a summary over all of them.

A figure is the median over the seeds that gave a tuning. IAE, travel and kick are ratios to the
PI's, so below 1 is better. Overshoot and hunts show the product's value, and then the PI's.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from benchmarks.processes.baseline import under_pi
from benchmarks.processes.cache import Cache
from benchmarks.processes.campaign import Campaign, Score
from benchmarks.processes.commission import NotTunedError, commission
from benchmarks.processes.process import Process
from benchmarks.processes.quality import StickyValve

HEADER = (
    "| process | tuned | test, min | IAE (worst seed) | MV travel | kick | overshoot, % | hunts"
    " | alarms |\n" + "|---" * 9 + "|"
)


@dataclass
class Comparison:
    kind: type[Process]
    scores: list[tuple[Score, Score]] = field(default_factory=list)
    """The product's and the PI's, for each seed that gave a tuning."""
    test_seconds: list[float] = field(default_factory=list)
    refusals: Counter[str] = field(default_factory=Counter)

    def ratios(self, figure: str) -> list[float]:
        return [getattr(own, figure) / max(getattr(pi, figure), 1e-12) for own, pi in self.scores]

    def ratio(self, figure: str) -> float:
        return median(self.ratios(figure))

    @property
    def alarms(self) -> Counter[str]:
        """For each alarm, the number of seeds that raised it."""
        return Counter(alarm for own, _ in self.scores for alarm in own.alarms)

    def row(self) -> str:
        tuned = f"{len(self.scores)}/{len(self.scores) + self.refusals.total()}"
        cells = [self.kind.__name__, f"{tuned} {_listed(self.refusals)}".strip()]
        if self.scores:
            sides = list(zip(*self.scores, strict=True))
            cells += [
                f"{median(self.test_seconds) / 60:.0f}",
                f"{self.ratio('iae'):.2f} ({max(self.ratios('iae')):.2f})",
                f"{self.ratio('travel'):.2f}",
                f"{self.ratio('kick'):.2f}",
                " / ".join(f"{100 * median(s.overshoot for s in side):.0f}" for side in sides),
                " / ".join(f"{median(s.hunts for s in side):g}" for side in sides),
                _listed(self.alarms),
            ]
        return f"| {' | '.join(cells)} |"


def compare(
    kind: type[Process],
    seeds: Iterable[int],
    controller: Mapping[str, Any] | None = None,
    cache: Cache | None = None,
) -> Comparison:
    found, cache = Comparison(kind), cache or Cache(None)
    for seed in seeds:
        try:
            with cache.fits():
                rig, seconds = commission(kind(seed), controller or {})
        except NotTunedError as error:
            found.refusals[str(error)] += 1
            continue
        pi = cache.score(
            (kind.__name__, seed), lambda seed=seed: Campaign(under_pi(kind(seed))).run(seed)
        )
        found.scores.append((Campaign(rig).run(seed), pi))
        found.test_seconds.append(seconds)
    return found


def summary(comparisons: Sequence[Comparison]) -> str:
    """Over the processes that are stable in open loop.

    The row of alarms leaves out `StickyValve`, which really does oscillate.
    """
    stable = [each for each in comparisons if not each.kind.unstable]
    tuned = [each for each in stable if each.scores]
    steady = [each for each in tuned if not each.kind.changes_with]

    def spread(figure: str, among: Sequence[Comparison]) -> str:
        ratios = [each.ratio(figure) for each in among]
        return f"{median(ratios):.2f} / {max(ratios):.2f}" if ratios else "none"

    runs = [own for each in tuned for own, _ in each.scores]
    alarmed = [
        each.kind.__name__
        for each in steady
        if each.kind is not StickyValve and set(each.alarms) - {"saturated"}
    ]
    tests = len(runs) + sum(each.refusals.total() for each in stable)
    rows = {
        "IAE of the processes that do not change, median / worst": spread("iae", steady),
        "MV travel under noise, median / worst": spread("travel", tuned),
        "MV kick on a set-point step, median / worst": spread("kick", tuned),
        "Runs that gave a tuning": f"{len(runs)} of {tests}",
        "Runs that a guard sent to manual": sum(own.left_auto for own in runs),
        "Unchanging processes with an alarm but `saturated`": ", ".join(alarmed) or "none",
    }
    return "\n".join(
        ["| over the PI | |", "|---|---|", *(f"| {k} | {v} |" for k, v in rows.items())]
    )


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"`{name}` {count}" for name, count in sorted(counts.items()))
