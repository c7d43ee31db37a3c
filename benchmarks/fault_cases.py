"""Random plants with the faults of real processes, for the benchmark of the autotune.

Each seed draws a plant, its units, its sign and its scans per ultimate period. Noise is 2 % of the
relay's oscillation unless the fault changes it. The cases in MUST_REFUSE have no response to find.
A "closed:" case starts in auto, and is tested with the loop closed.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deadtime.control.model import Model, Transfer
from deadtime.tuning.design import design, margins_on
from deadtime.tuning.settings import PidSettings, RobustSettings
from plant_emulator.process import Plant

AMPLITUDE = 10.0
START = 0.37
"""The first PV, as a share of max_deviation."""
RELAY_HARMONIC = 1.27
"""4 / pi: the first harmonic of a square wave of unit amplitude."""
WORST_MS = 2.5


@dataclass
class Case:
    """A plant and its faults.

    `period` is the ultimate period in seconds. `pv_amplitude` is that under a relay of AMPLITUDE.
    """

    plant: Transfer
    scan: float
    period: float
    pv_amplitude: float
    max_deviation: float
    faults: dict[str, Any]
    mv: float = 50.0
    mv_rate: float | None = None
    loads: list[dict[str, Any]] = field(default_factory=list)
    coloured_noise: tuple[float, float] = (0.0, 0.0)
    """An AR(1) process: its pole, and the standard deviation of its innovation."""
    sample_scans: tuple[float, float] = (1.0, 1.0)
    """The fewest and the most scans from one sample of the PV to the next."""
    dead_band: float = 0.0
    """The change for which the transmitter reports."""
    running: dict[str, Any] | None = None
    """The tables of a loop that is in auto, and is tested with the loop closed."""

    @property
    def integrating(self) -> bool:
        return self.plant.integrating


def lags(*constants: float) -> tuple[float, ...]:
    den = np.ones(1)
    for constant in constants:
        den = np.convolve(den, [constant, 1.0])
    return tuple(den.tolist())


def log_uniform(draw: random.Random, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def shape(kind: str, draw: random.Random) -> Transfer:
    """A plant of unit gain, with its main lag or its dead time near one."""
    match kind:
        case "lag":
            return Transfer((1.0,), lags(1), log_uniform(draw, 0.15, 5))
        case "two lags":
            return Transfer((1.0,), lags(1, draw.uniform(0.15, 1)), log_uniform(draw, 0.15, 5))
        case "four lags":
            return Transfer((1.0,), lags(1, 0.7, 0.4, 0.2), log_uniform(draw, 0.05, 3))
        case "integrator":
            return Transfer(
                (1.0,), (*lags(*[log_uniform(draw, 0.1, 2)] * draw.randrange(2)), 0.0), 1.0
            )
        case "long delay":
            return Transfer((1.0,), lags(1), log_uniform(draw, 10, 50))
        case "no delay":
            return Transfer((1.0,), lags(1, *[log_uniform(draw, 0.1, 1)] * draw.randrange(2)), 0.0)
        case "complex":
            return Transfer(
                (1.0,), (1.0, 2 * draw.uniform(0.15, 0.7), 1.0), log_uniform(draw, 0.3, 6)
            )
        case "unstable":
            return Transfer(
                (1.0,),
                (
                    *np.convolve(
                        lags(log_uniform(draw, 0.1, 1)), [1, -log_uniform(draw, 0.02, 0.12)]
                    ).tolist(),
                ),
                1.0,
            )
        case _:
            zero = -log_uniform(draw, 0.3, 2)
            return Transfer((zero, 1.0), lags(1, draw.uniform(0.3, 1)), log_uniform(draw, 0.05, 4))


def draw_case(draw: random.Random, kinds: tuple[str, ...], scans: tuple[float, float]) -> Case:
    unit = shape(draw.choice(kinds), draw)
    omega = np.geomspace(1e-3, 8, 2000)
    past_180 = np.flatnonzero(np.unwrap(np.angle(unit.at(omega))) < -math.pi)
    crossover = omega[past_180[0] if past_180.size else -1]
    seconds, gain = (
        log_uniform(draw, 0.1, 1000),
        log_uniform(draw, 0.01, 100) * draw.choice((-1, 1)),
    )
    num, den = (np.array(p) * seconds ** np.arange(len(p))[::-1] for p in (unit.num, unit.den))
    period = math.tau / crossover * seconds
    pv_amplitude = (
        AMPLITUDE * abs(gain) * min(RELAY_HARMONIC * abs(unit.at(np.array([crossover]))[0]), 3.0)
    )
    if unit.den[-1] and np.abs(unit.at(omega)).max() <= 1.001:
        pv_amplitude = min(pv_amplitude, AMPLITUDE * abs(gain))
    return Case(
        plant=Transfer(tuple((gain * num).tolist()), tuple(den.tolist()), unit.delay * seconds),
        scan=period / log_uniform(draw, *scans),
        period=period,
        pv_amplitude=pv_amplitude,
        max_deviation=pv_amplitude * draw.uniform(4, 10),
        faults={"noise": 0.02 * pv_amplitude},
    )


def either_sign(draw: random.Random, low: float, high: float) -> float:
    return draw.uniform(low, high) * draw.choice((-1, 1))


def add_fault(name: str, case: Case, draw: random.Random) -> None:  # noqa: C901
    faults, pv_amplitude, period = case.faults, case.pv_amplitude, case.period
    match name:
        case "no noise":
            faults["noise"] = 0.0
        case "heavy noise":
            faults["noise"] = 0.2 * pv_amplitude
        case "coloured noise":
            pole = math.exp(-case.scan / period / log_uniform(draw, 0.01, 0.1))
            case.coloured_noise = (pole, 0.05 * pv_amplitude * math.sqrt(1 - pole**2))
        case "spikes":
            faults.update(spike_rate=0.02, spike_size=case.max_deviation * draw.uniform(0.1, 1.5))
        case "coarse sensor":
            faults.update(
                quantum=pv_amplitude * draw.uniform(0.1, 0.5),
                noise=draw.choice((0, pv_amplitude / 50)),
            )
        case "held PV" | "uneven analyser":
            scans = max(period / case.scan / log_uniform(draw, 3, 15), 2)
            jitter = 0.1 * (name == "uneven analyser")
            case.sample_scans = (scans * (1 - jitter), scans * (1 + jitter))
        case "report on change":
            case.dead_band = pv_amplitude * draw.uniform(0.08, 0.4)
        case "drift":
            faults["drift"] = either_sign(draw, 0.03, 0.3) * pv_amplitude / period
        case "still settling":
            faults["settling"] = either_sign(draw, 0.3, 2) * pv_amplitude
        case "out of balance":
            faults["imbalance"] = either_sign(draw, 0.05, 0.4) * AMPLITUDE
            case.max_deviation = max(case.max_deviation, 6 * pv_amplitude)
        case "near a limit":
            case.mv = draw.choice((0.0, 2.0, 97.0, 100.0))
        case "slow valve":
            case.mv_rate = 2 * AMPLITUDE / period / draw.uniform(0.05, 0.5)
        case "tight limit":
            case.max_deviation = pv_amplitude * draw.uniform(1.2, 2.5)
        case "heater":
            faults["cooling_time"] = draw.uniform(1.5, 3)
        case "weak cooling":
            faults["cooling_gain"] = draw.uniform(0.5, 0.8)
        case "load in mid-test":
            where = draw.choice(("input", "output"))
            size = either_sign(draw, 0.1, 1) * (AMPLITUDE if where == "input" else pv_amplitude)
            start = period * draw.uniform(0.4, 3)
            case.loads.append({"kind": "step", "size": size, "where": where, "start": start})
        case "sinusoidal load":
            size, slow = draw.uniform(0.1, 0.6) * AMPLITUDE, period * log_uniform(draw, 0.5, 8)
            case.loads.append({"kind": "sine", "size": size, "period": slow})
        case "wandering load":
            case.coloured_noise = (
                1.0,
                pv_amplitude * log_uniform(draw, 0.05, 0.7) * math.sqrt(case.scan / period),
            )
        case "drifting load":
            size = either_sign(draw, 0.01, 0.1) * AMPLITUDE / period
            case.loads.append({"kind": "ramp", "size": size})
        case "sticky valve":
            faults[draw.choice(("stiction", "backlash"))] = draw.uniform(0.1, 0.9) * AMPLITUDE
        case "dead plant":
            faults["dead"] = True
        case "drift alone":
            faults.update(dead=True, drift=either_sign(draw, 0.03, 1) * pv_amplitude / period)
        case "random walk alone":
            faults["dead"] = True
            case.coloured_noise = (
                1.0,
                pv_amplitude * log_uniform(draw, 0.05, 1) * math.sqrt(case.scan / period),
            )
        case "coloured noise alone":
            pole = math.exp(-1 / log_uniform(draw, 2, 200))
            faults.update(dead=True, noise=draw.choice((0, pv_amplitude / 50)))
            case.coloured_noise = (pole, 0.5 * pv_amplitude * math.sqrt(1 - pole**2))
        case "sinusoid alone":
            faults["dead"] = True
            slow = period * log_uniform(draw, 0.3, 5)
            case.loads.append(
                {"kind": "sine", "size": pv_amplitude, "where": "output", "period": slow}
            )


LAGS = ("lag", "two lags", "four lags")
ANY = (*LAGS, "integrator")
SHOULD_TUNE = {
    "ordinary": ANY,
    "no noise": (*ANY, "long delay", "no delay", "complex", "inverse"),
    "few scans": ANY,
    "many scans": ANY,
    "long dead time": ("long delay",),
    "no dead time": ("no delay",),
    "complex poles": ("complex",),
    "inverse response": ("inverse",),
    "heavy noise": ANY,
    "coloured noise": ANY,
    "spikes": ANY,
    "coarse sensor": ANY,
    "held PV": ANY,
    "uneven analyser": ANY,
    "report on change": ANY,
    "drift": ANY,
    "still settling": LAGS,
    "out of balance": ("integrator",),
    "near a limit": ANY,
    "slow valve": ANY,
    "tight limit": ANY,
    "heater": ("lag", "two lags"),
    "weak cooling": LAGS,
}
MAY_REFUSE = dict.fromkeys(
    ("load in mid-test", "sinusoidal load", "wandering load", "sticky valve"), ANY
)
MUST_REFUSE = dict.fromkeys(
    ("dead plant", "drift alone", "random walk alone", "coloured noise alone", "sinusoid alone"),
    LAGS,
)
CLOSED = "closed: "
_OPEN = SHOULD_TUNE | MAY_REFUSE | MUST_REFUSE
_ALSO_CLOSED = (
    *("ordinary", "no noise", "long dead time", "inverse response", "heavy noise"),
    *("coloured noise", "spikes", "coarse sensor", "held PV", "slow valve", "tight limit"),
    *MAY_REFUSE,
    *("dead plant", "random walk alone", "sinusoid alone"),
)
_WITH_LOOP_CLOSED = {name: _OPEN[name] for name in _ALSO_CLOSED}
_WITH_LOOP_CLOSED |= {"drifting load": ANY, "unstable": ("unstable",)}
FAULTS = _OPEN | {CLOSED + name: kinds for name, kinds in _WITH_LOOP_CLOSED.items()}


def running_loop(case: Case, draw: random.Random) -> dict[str, Any]:
    """A controller that is stable but not well tuned: a PI, or the default on a rough model."""
    omega = np.array([math.tau / case.period])
    age = (case.sample_scans[1] - 1) * case.scan / 2
    plant = Transfer(case.plant.num, case.plant.den, case.plant.delay + age)
    ultimate = math.copysign(1 / abs(plant.at(omega)[0]), plant.num[-1])
    for attempt in range(1000):
        kp = ultimate * draw.uniform(0.1, 0.45) * 0.95**attempt
        ti = case.period * (
            log_uniform(draw, 1.5, 5) if plant.den[-1] <= 0 else log_uniform(draw, 0.3, 2)
        )
        table = {"structure": "pid", "kp": kp, "ti": ti * 1.05**attempt}
        loop: dict[str, Any] = {"controller": table}
        tuning = design(None, PidSettings(**table), case.scan)
        if plant.den[-1] >= 0 and not attempt and draw.random() < 0.5:
            model = rough_model(plant, draw)
            loop, tuning = {"model": model.as_table()}, design(model, RobustSettings(), case.scan)
        if (margins_on(tuning, plant).ms or math.inf) < WORST_MS:
            return loop
    raise AssertionError("no controller holds this plant")


def rough_model(plant: Transfer, draw: random.Random) -> Model:
    """A model by Skogestad's half rule, with random errors in its gain and its dead time."""
    integrating = plant.integrating
    poles = np.roots(plant.den[:-1] if integrating else plant.den)
    times = sorted((1 / np.abs(poles)).tolist(), reverse=True)
    main = [] if integrating else [times.pop(0) + sum(times[:1]) / 2]
    delay = (
        plant.delay
        + sum(times)
        - sum(times[: len(main)]) / 2
        + abs(sum(plant.num[:-1]) / plant.num[-1])
    )
    return Model(
        gain=plant.num[-1] * draw.uniform(1, 1.6),
        time_constants=tuple(main),
        dead_time=delay * draw.uniform(0.9, 1.3),
        integrating=integrating,
    )


def _seed_name(name: str) -> str:
    """The text that seeds a row's draws. It is fixed, so that the published figures repeat."""
    return name.replace("sinusoidal load", "swinging load").replace("sinusoid alone", "wave alone")


def make_case(name: str, seed: int) -> Case:
    draw = random.Random(f"{_seed_name(name)} {seed}")
    scans = {"few scans": (20, 30), "many scans": (2000, 6000)}.get(name, (50, 400))
    fault = name.removeprefix(CLOSED)
    if fault in ("held PV", "uneven analyser"):
        scans = (30, 1000)
    case = draw_case(draw, FAULTS[name], scans)
    add_fault(fault, case, draw)
    if fault != name:
        case.running = running_loop(case, draw)
    return case


def make_sensor(case: Case, seed: int) -> Callable[[float | None], float]:
    """A function that applies an MV for one scan (None: just read) and gives the PV."""
    true = case.plant
    pv = START * case.max_deviation
    plant = Plant(
        true.num, true.den, true.delay, case.scan, pv=pv, mv=case.mv, seed=seed, **case.faults
    )
    for load in case.loads:
        plant.add_load(**load)
    draw, (pole, innovation), coloured_noise = random.Random(-seed - 1), case.coloured_noise, 0.0

    def sense(mv: float | None) -> float:
        nonlocal coloured_noise
        coloured_noise = pole * coloured_noise + draw.gauss(0.0, innovation)
        return (plant.pv if mv is None else plant.step(mv)) + coloured_noise

    return held(sense, case, random.Random(f"samples {seed}"))


def held(
    sense: Callable[[float | None], float], case: Case, draw: random.Random
) -> Callable[[float | None], float]:
    """The same sensor, showing its last report until the next."""
    if not case.dead_band and case.sample_scans[1] == 1:
        return sense
    report, due = sense(None), draw.uniform(0, case.sample_scans[1])

    def show(mv: float | None) -> float:
        nonlocal report, due
        pv, due = sense(mv), due - 1
        if due <= 0:
            due += draw.uniform(*case.sample_scans)
            report = pv if abs(pv - report) >= case.dead_band else report
        return report

    return show
