"""A test with the loop closed in the whole daemon. The rules are checked throughout."""

import asyncio
import math

import pytest

from deadtime.loop.commands import AbortTest, AcceptProposal, SetSetpoint, StartTest
from tests.simulated.plc import MODEL
from tests.simulated.test_incidents import AUTO, MANUAL, incident, shift  # noqa: F401
from tests.simulated.world import AMPLITUDE, until

# ruff: noqa: F811
wait = asyncio.sleep
# With next to no integral, the controller's part of the MV follows from the PV alone.
KP = 0.3


async def into_test(shift, **settings):
    """Gives a function that tells the signal in the PLC's MV, and stops where that is large."""
    await shift.begin(controller={"structure": "pid", "kp": KP, "ti": 1e6, "td": 0}, **settings)
    await shift.do(AUTO)
    await wait(5)
    mv, pv = shift.plc.mv, shift.status["pv"]

    def signal():
        return shift.plc.mv - mv + KP * (shift.status["pv"] - pv)

    await shift.do(StartTest(closed_loop=True))
    await until(lambda: abs(signal()) > 3 and abs(shift.status["pv"] - pv) > 4)
    return signal


@pytest.mark.parametrize("settings", [{}, {"mv_rate": 1.5}])
@incident
async def test_an_abort_removes_only_the_signal(shift, settings):
    signal = await into_test(shift, **settings)
    await shift.do(AbortTest())
    await wait(9 if settings else 2)
    assert (shift.shown, signal()) == (("auto", []), pytest.approx(0, abs=0.3))


@pytest.mark.parametrize("settings", [{}, {"mv_rate": 1.5}])
@incident
async def test_a_stop_does_not_leave_the_signal_on_the_valve(shift, settings):
    signal = await into_test(shift, **settings)
    own = shift.plc.mv - signal()
    await shift.host.stop()
    assert shift.plc.mv == pytest.approx(own, abs=0.5)
    await shift.start()
    assert shift.shown == ("auto", [])


@incident
async def test_manual_leaves_the_controllers_own_mv(shift):
    signal = await into_test(shift)
    own = shift.plc.mv - signal()
    await shift.do(MANUAL)
    await wait(10)
    assert (shift.shown, shift.plc.mv) == (("manual", []), pytest.approx(own, abs=0.5))


@pytest.mark.parametrize("fault", ["link", "crash"])
@incident
async def test_control_goes_on_without_the_signal_after_an_interruption(shift, fault):
    signal = await into_test(shift)
    if fault == "link":
        await shift.world.suffer(5, "link down")
        await wait(7)
    else:
        shift.host.kill()
        await shift.start()
    assert (shift.shown, shift.status["autotune"]["state"]) == (("auto", []), "failed")
    await wait(100)
    assert signal() == pytest.approx(0, abs=0.5)


@incident
async def test_a_finished_test_leaves_the_loop_in_auto_with_a_true_proposal(shift):
    shift.world.real_fits = True
    await shift.begin()
    await shift.do(AUTO, StartTest(closed_loop=True))
    await until(lambda: shift.status["autotune"]["state"] != "running")
    assert shift.status["autotune"]["model"]["gain"] == pytest.approx(MODEL["gain"], rel=0.05)
    await shift.do(AcceptProposal(), SetSetpoint(53))
    await wait(100)
    assert (shift.shown, shift.plc.pv) == (("auto", []), pytest.approx(53, abs=0.2))


@incident
async def test_the_controllers_part_does_not_run_ahead_of_a_valve_that_falls_behind(shift):
    await shift.begin(mv_rate=1.5, controller={"structure": "pid", "kp": 1.0, "ti": 4, "td": 0})
    await shift.do(AUTO, SetSetpoint(80))
    await wait(2)
    shift.plc.limit = shift.plc.mv + 2
    await shift.do(StartTest(closed_loop=True))
    await wait(25)
    held, shift.plc.limit = shift.plc.mv, math.inf
    assert shift.status["mode"] == "autotune"
    await shift.do(MANUAL)
    await wait(40)
    assert shift.plc.mv <= held + AMPLITUDE + 2 * 1.5
