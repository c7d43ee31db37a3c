"""A test that the fit cannot decide goes on, and the MV comes back however the fit ends."""

import pytest

from deadtime import Loop
from deadtime.errors import TuningError
from deadtime.loop import autotune
from deadtime.loop.output import Write
from tests.autotune.rig import make_plant

UNCERTAIN = TuningError("uncertain", "two models fit", "test again")
WORKER = TuningError("worker", "the worker died", "try again")
# Of 1.5 exp(-15 s) / (20 s + 1), where 15 w + atan(20 w) = pi.
ULTIMATE_PERIOD = 48.3


def start(plant, amplitude=10):
    loop = Loop.from_dict({"scan": plant.scan, "pv_range": [0, 100]}, mv=50)
    loop.scan(plant.pv)
    loop.start_autotune(amplitude, 30)
    return loop


def run(loop, plant):
    mvs = []
    while loop.status()["autotune"]["state"] == "running":
        assert loop.status()["mode"] == "autotune" or mvs[-1] == 50
        mvs.append(loop.scan(plant.pv))
        plant.step(mvs[-1])
    return mvs


def scan_without_fit(loop, plant):
    """As the daemon scans: the job is left to a worker."""
    core = loop._core
    core.read(plant.pv, core.output.mv)
    if core.compute() is not None:
        core.wrote(Write.CONFIRMED)
    plant.step(core.output.mv)


def until_the_fit_is_wanted(plant):
    loop = start(plant)
    while loop._core.autotune.job is None:
        scan_without_fit(loop, plant)
    return loop, loop._core.autotune.job


def shown(loop):
    status = loop.status()
    return status["mode"], status["mv"], status["autotune"]["state"], status["autotune"]["code"]


def refuse(monkeypatch, times):
    """Gives the list of the lengths of the records that were fitted."""
    lengths, propose = [], autotune.propose

    def refusing(record, *others, **more):
        lengths.append(record.pv.size)
        if len(lengths) <= times:
            raise UNCERTAIN
        return propose(record, *others, **more)

    monkeypatch.setattr(autotune, "propose", refusing)
    return lengths


@pytest.mark.parametrize("refusals", [0, 2])
def test_it_ends_with_the_first_fit_that_decides(monkeypatch, refusals):
    lengths, plant = refuse(monkeypatch, refusals), make_plant()
    loop = start(plant)
    mvs = run(loop, plant)
    assert shown(loop) == ("manual", 50, "ready", None)
    assert len(lengths) == refusals + 1
    assert lengths[0] < 5 * ULTIMATE_PERIOD
    assert len(mvs) <= lengths[-1] + 2
    assert loop.status()["autotune"]["model"]["gain"] == pytest.approx(1.5, rel=0.03)


def test_it_fails_within_forty_periods_and_its_limits(monkeypatch):
    lengths, plant = refuse(monkeypatch, 100), make_plant()
    loop = start(plant)
    mvs = run(loop, plant)
    assert shown(loop) == ("manual", 50, "failed", "uncertain")
    assert 25 < len(mvs) / ULTIMATE_PERIOD <= 40
    assert 40 <= min(mvs) < max(mvs) <= 60
    assert len(lengths) < 8


def test_a_provisional_fit_is_confirmed_by_more_moves():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    first = job()
    assert not first.provisional
    loop._core.autotune.finish_fit(job, first.model_copy(update={"provisional": True}))
    mvs = run(loop, plant)
    assert len(mvs) > 2 * ULTIMATE_PERIOD
    assert shown(loop) == ("manual", 50, "ready", None)
    assert loop._core.autotune.proposal.id != first.id


def test_a_provisional_fit_is_proposed_if_the_test_has_ended():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    while loop.status()["mode"] == "autotune":
        scan_without_fit(loop, plant)
    loop._core.autotune.finish_fit(job, job().model_copy(update={"provisional": True}))
    assert shown(loop) == ("manual", 50, "ready", None)


def test_a_failed_worker_ends_the_test():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    loop._core.autotune.finish_fit(job, WORKER)
    assert shown(loop) == ("autotune", 50, "running", None)
    scan_without_fit(loop, plant)
    assert shown(loop) == ("manual", 50, "failed", "worker")


def test_a_slow_worker_does_not_keep_the_loop_open():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    for _ in range(32):
        assert loop.status()["mv"] == 50
        scan_without_fit(loop, plant)
    assert shown(loop) == ("manual", 50, "running", None)
    loop._core.autotune.finish_fit(job, UNCERTAIN)
    scan_without_fit(loop, plant)
    assert shown(loop) == ("manual", 50, "failed", "uncertain")


def test_a_pv_that_leaves_while_the_fit_runs_ends_the_test_and_keeps_the_fit():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    plant.add_load("step", 25, "output")
    for _ in range(5):
        scan_without_fit(loop, plant)
    assert shown(loop) == ("manual", 50, "running", None)
    loop._core.autotune.finish_fit(job, job())
    assert shown(loop)[2] == "ready"


def test_a_fit_that_comes_after_an_abort_restarts_nothing():
    plant = make_plant()
    loop, job = until_the_fit_is_wanted(plant)
    loop.abort_autotune()
    loop._core.autotune.finish_fit(job, UNCERTAIN)
    scan_without_fit(loop, plant)
    assert shown(loop) == ("manual", 50, "failed", "aborted")
