"""The responses and the sensitivity curves, in one picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from deadtime.cli.figures import saved_figure
from deadtime.cli.wording import printable
from deadtime.loop.settings import LoopSettings
from deadtime.simulation.scenario import Scenario, characteristic_time
from deadtime.simulation.trial import Trial

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def draw(
    path: Path, loop: str, settings: LoopSettings, scenario: Scenario, trials: list[Trial]
) -> None:
    with saved_figure(path) as figure:
        _draw_on(figure, loop, settings, scenario, trials)


def _draw_on(
    figure: Figure, loop: str, settings: LoopSettings, scenario: Scenario, trials: list[Trial]
) -> None:
    (pv, s), (mv, t) = figure.subplots(2, 2, sharex="col", width_ratios=(3, 2))
    figure.suptitle(printable(loop))
    scan = settings.scan
    process_time = characteristic_time(scenario.plant, scan)
    omega = np.geomspace(0.01 / process_time, min(100 / process_time, np.pi / scan), 3000)
    time = np.arange(-1, len(trials[0].pv)) * scan
    target = scenario.pv + scenario.step
    setpoint = ([0, 0, time[-1]], [scenario.pv, target, target])
    pv.plot(*setpoint, color="0.4", linestyle="--", linewidth=0.9, label="set point")
    for index, trial in enumerate(trials):
        style = {"color": _COLOURS[index % len(_COLOURS)], "linewidth": 1.3, "zorder": 9 - index}
        label = trial.label if trial.loop_gain.stable else f"{trial.label}, unstable"
        pv.plot(time, np.insert(trial.pv, 0, scenario.pv), label=label, **style)
        mv.plot(time, np.insert(trial.mv, 0, scenario.mv), drawstyle="steps-post", **style)
        if trial.loop_gain.stable:
            for axes, curve in zip((s, t), trial.loop_gain.sensitivities(omega), strict=True):
                axes.plot(omega, curve, **style)
    if scenario.load:
        for axes in (pv, mv):
            axes.axvline(scenario.load.time, color="0.6", linestyle=":", linewidth=1)
        pv.plot([], [], color="0.6", linestyle=":", label=f"{scenario.load.kind} load begins")
    pv.set_ylabel(_with_unit("PV", settings.unit))
    mv.set(xlabel="time, s", ylabel=_with_unit("MV", settings.mv_unit))
    s.set(xscale="log", ylabel="sensitivity |S|", xlim=(omega[0], omega[-1]), ylim=(0, None))
    t.set(xlabel="frequency, rad/s", ylabel="complementary sensitivity |T|", ylim=(0, None))
    t.xaxis.set_major_formatter("{x:g}")
    for axes in figure.axes:
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=min(len(trials) + 2, 6), frameon=False)


def _with_unit(name: str, unit: str | None) -> str:
    return printable(f"{name}, {unit}") if unit else name
