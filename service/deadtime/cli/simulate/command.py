"""The options of `deadtime simulate`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from deadtime.errors import UserError


class Load(StrEnum):
    STEP = "step"
    RAMP = "ramp"
    SINE = "sine"
    NONE = "none"


class LoadPlace(StrEnum):
    INPUT = "input"
    OUTPUT = "output"


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


def simulate(
    config: Annotated[Path, typer.Argument(help="The config file. It needs no devices or tags.")],
    loop: Annotated[str, typer.Argument(help="The loop's name.")],
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CONTROLLER",
            help="Also run this structure, such as pid, or this controller table, such as"
            " '{structure = \"smith\", alpha = 0.5}'. May be repeated.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot to a .png, .svg or .pdf file.")
    ] = None,
    pv: Annotated[
        float | None, _option("Run", "The starting PV. Default: the middle of setpoint_range.")
    ] = None,
    mv: Annotated[
        float | None, _option("Run", "The starting MV. Default: the middle of mv_range.")
    ] = None,
    operating_point: Annotated[
        float | None,
        _option("Run", "That tag's value, for a schedule. Default: the middle of its points."),
    ] = None,
    step: Annotated[float | None, _option("Run", "The set-point step, in PV units.")] = None,
    duration: Annotated[float | None, _option("Run", "The length of the run.", "SECONDS")] = None,
    noise: Annotated[float, _option("Run", "The standard deviation of the PV's noise.")] = 0.0,
    seed: Annotated[int, _option("Run", "The seed of the random noise.")] = 0,
    load: Annotated[Load, _option("Load", "Its shape.")] = Load.STEP,
    load_at: Annotated[
        LoadPlace, _option("Load", "Added to the MV, or to the PV.")
    ] = LoadPlace.INPUT,
    load_size: Annotated[
        float | None, _option("Load", "A step's height, a ramp's slope or a sine's amplitude.")
    ] = None,
    load_period: Annotated[float | None, _option("Load", "A sine's period.", "SECONDS")] = None,
    load_time: Annotated[
        float | None, _option("Load", "When it begins. Default: half way.", "SECONDS")
    ] = None,
    plant: Annotated[
        str | None,
        _option(
            "Process",
            "A transfer function to simulate in place of the model, in falling powers of s:"
            " '{num = [1], den = [2, 3, 1], delay = 5}'.",
            "TABLE",
        ),
    ] = None,
    gain_factor: Annotated[float, _option("Process", "Multiplies its gain.")] = 1.0,
    lag_factor: Annotated[float, _option("Process", "Multiplies its time constants.")] = 1.0,
    dead_time_factor: Annotated[float, _option("Process", "Multiplies its dead time.")] = 1.0,
    gain_uncertainty: Annotated[
        float | None, _option("Small-gain test", "How far the gain may be off: 0.1 is 10 %.")
    ] = None,
    dead_time_uncertainty: Annotated[
        float | None, _option("Small-gain test", "How far the dead time may be off: 0.2 is 20 %.")
    ] = None,
) -> None:
    """Run a loop offline through a set-point step and a load; print its indices and margins."""
    from deadtime.cli.simulate import options, report
    from deadtime.config.load import load_config
    from deadtime.schema import nearest
    from deadtime.simulation import trial
    from deadtime.simulation.scenario import plan
    from deadtime.simulation.scheduled import settings_at, starting_position
    from deadtime.simulation.summary import summary

    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"--plot: {plot} is not a known kind of picture; use .png, .svg or .pdf")
    request = options.read_request(
        pv=pv,
        mv=mv,
        operating_point=operating_point,
        step=step,
        duration=duration,
        noise=noise,
        seed=seed,
        load=load.value,
        load_at=load_at.value,
        load_size=load_size,
        load_period=load_period,
        load_time=load_time,
        plant=plant,
        gain_factor=gain_factor,
        lag_factor=lag_factor,
        dead_time_factor=dead_time_factor,
        gain_uncertainty=gain_uncertainty,
        dead_time_uncertainty=dead_time_uncertainty,
    )
    loops = load_config(config, wired=False).loops
    if loop not in loops:
        raise UserError(f"{config}: no loop is named {loop!r}; {nearest(loop, loops)}")
    position = starting_position(request, loops[loop].settings)
    settings = settings_at(loops[loop].settings, position)
    scenario = plan(request, settings, options.flag)
    compared = [(f"--compare {text}", options.read_compared(text)) for text in compare or []]
    tunings = trial.candidates(settings, [(f"{config}: {loop}", settings.controller), *compared])
    trials = [trial.run(label, tuning, settings, scenario, position) for label, tuning in tunings]
    if plot:
        from deadtime.cli.simulate.plot import draw

        draw(plot, loop, settings, scenario, trials)
    found = summary(loop, scenario, trials)
    if as_json:
        print(json.dumps(found, indent=2, allow_nan=False))
    else:
        report.show(found)
