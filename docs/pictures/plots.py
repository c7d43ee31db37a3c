"""The controller beside a PI."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.processes.baseline import under_pi
from benchmarks.processes.campaign import Campaign
from benchmarks.processes.catalogue import PROCESSES
from benchmarks.processes.commission import commission
from deadtime import Loop
from docs.pictures import IMAGES
from plant_emulator.process import Plant

OURS, PI, GREY = "#0072B2", "#D55E00", "0.45"
# The first seed of the benchmark's published figures.
SEED = 600


class _Recorded(Campaign):
    def __init__(self, rig):
        super().__init__(rig, measures_valve=False)
        self.stages = []

    def _run_stage(self, stage):
        errors, mvs = super()._run_stage(stage)
        setpoint = np.full(len(errors), stage.setpoints[0])
        self.stages.append(np.column_stack([setpoint, setpoint + errors[:, 0], mvs[:, 0]]))
        return errors, mvs


def comparison():
    """The whole of the steam heater's campaign."""
    kind = PROCESSES["SteamHeater"]
    figure, pv, mv = _two_charts("temperature, °F", "steam valve, %", "time, hours")
    rigs = (
        (under_pi(kind(SEED)), "well-tuned PI", PI),
        (commission(kind(SEED), {})[0], "deadtime, after one autotune", OURS),
    )
    for rig, label, colour in rigs:
        campaign = _Recorded(rig)
        campaign.run(SEED)
        lead_in = campaign.stages[-len(kind.stages) - 1][-300:]
        rows = np.vstack([lead_in, *campaign.stages[-len(kind.stages) :]])
        hours = np.arange(len(rows)) * kind.scan / 3600
        pv.plot(hours, rows[:, 1], color=colour, label=label, linewidth=1.5)
        mv.plot(hours, rows[:, 2], color=colour, linewidth=1)
    pv.plot(hours, rows[:, 0], "--", color=GREY, linewidth=0.9, label="set point")
    pv.text(3.7, 160, "four changes of the feed flow", color=GREY, ha="center")
    _save(figure, pv, "comparison")


def dead_time():
    """A set-point step and a load, on a process whose dead time is three times its lag."""
    model = {"gain": 1, "time_constants": [20], "dead_time": 60}
    figure, pv, mv = _two_charts("PV", "MV", "time, s")
    for structure, label, colour in (("pid", "PI (SIMC)", PI), ("robust", "deadtime", OURS)):
        table = {"scan": 1, "pv_range": [0, 100], "model": model}
        loop = Loop.from_dict(table | {"controller": {"structure": structure}}, mv=50)
        plant, rows = Plant([1], [20, 1], 60, scan=1, pv=50, mv=50), []
        loop.scan(plant.pv)
        loop.set_mode("auto")
        for second in range(1100):
            loop.set_setpoint(60 if second >= 40 else 50)
            plant.step(loop.scan(plant.pv) - 5 * (second >= 550))
            status = loop.status()
            rows.append([status[key] for key in ("pv", "mv", "prediction", "setpoint")])
        rows = np.array(rows)
        pv.plot(rows[:, 0], color=colour, label=label)
        mv.plot(rows[:, 1], color=colour)
    pv.plot(rows[:, 2], ":", color=OURS, label="its predicted PV")
    pv.plot(rows[:, 3], "--", color=GREY, linewidth=0.9, label="set point")
    arrow = {"arrowstyle": "<->", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    for start, level, text in ((40, 49.2, "dead time"), (550, 60.8, "a load begins, unseen")):
        pv.annotate("", (start, level), (start + 60, level), arrowprops=arrow)
        pv.text(start + 68, level, text, color=GREY, va="center")
    pv.set_ylim(48.3, 61.8)
    _save(figure, pv, "dead-time")


def _two_charts(above, below, time):
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    charts = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for chart, label in zip(charts, (above, below), strict=True):
        chart.set(ylabel=label, xmargin=0)
        chart.grid(color="0.93")
        chart.spines[["top", "right"]].set_visible(False)
    charts[1].set_xlabel(time)
    return figure, *charts


def _save(figure, chart, name):
    figure.legend(
        *chart.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(IMAGES / f"{name}.png", dpi=110)
