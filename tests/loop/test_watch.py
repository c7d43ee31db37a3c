import pytest

from tests.loop.rig import LAG, TANK, Rig, plant_like

NOISES = pytest.mark.parametrize("noise", [0.0, 0.1])


@NOISES
@pytest.mark.parametrize("model", [LAG, TANK])
def test_a_dead_valve_ends_in_manual(model, noise):
    rig = Rig(plant_like(model, noise=noise, dead=True), model=model).auto().run(100)
    rig.core.set_setpoint(60)
    rig.run(600)
    assert (rig.core.mode, rig.alarms) == ("manual", {"no_response"})


@NOISES
def test_an_instrument_that_freezes_in_a_transient_ends_in_manual(noise):
    rig = Rig(plant_like(LAG, noise=noise)).auto(60).run(22)
    rig.plant.frozen = True
    assert "no_response" in rig.run(1500).alarms


@NOISES
@pytest.mark.parametrize("model", [LAG, TANK])
@pytest.mark.parametrize("controller", [{}, {"reject_ramp": True}])
def test_a_steady_pv_under_a_ramping_load_is_no_fault(model, noise, controller):
    rig = Rig(plant_like(model, noise=noise), model=model, controller=controller).auto().run(50)
    rig.plant.add_load("ramp", -0.02)
    rig.run(2500)
    assert rig.tag > 80
    assert (rig.core.mode, rig.alarms) == ("auto", set())


def test_an_unreachable_setpoint_is_no_fault():
    rig = Rig(mv_range=[30, 50]).auto(95).run(2000)
    assert (rig.tag, rig.alarms) == (50.0, set())
    assert rig.core.health.seconds_at_limit > 1900


@NOISES
def test_an_unstable_loop_raises_retune_and_keeps_its_tuning(noise):
    rig = Rig(plant_like(LAG | {"gain": 6.5}, noise=noise), mv_range=[35, 45]).auto(52)
    tuning = rig.core.tuning
    rig.run(900)
    assert (rig.alarms, rig.core.tuning) == ({"retune"}, tuning)
    assert rig.core.health.oscillation > 2


@NOISES
def test_fall_back_calms_a_growing_oscillation_without_a_bump(noise):
    plant = plant_like(LAG | {"gain": 6.0}, noise=noise)
    rig = Rig(plant, controller={"fall_back": True}).auto(52)
    for _ in range(2000):
        if "fallback" in rig.run(1).alarms:
            break
    mv = rig.tag
    assert rig.run(1).tag == pytest.approx(mv)
    rig.run(2000)
    assert max(abs(pv - 52) for pv in rig.pvs[-200:]) < 0.5
    assert (rig.core.mode, rig.alarms) == ("auto", {"retune", "fallback"})


def step_the_setpoint(rig):
    for setpoint in (56, 50, 44, 50):
        rig.core.set_setpoint(setpoint)
        rig.run(300)
    return rig


@NOISES
@pytest.mark.parametrize("change", [{"gain": 0.6}, {"gain": 4.0}, {"dead_time": 40.0}])
def test_a_poor_prediction_raises_retune(change, noise):
    rig = Rig(plant_like(LAG | change, noise=noise)).auto().run(50)
    assert step_the_setpoint(rig).alarms == {"retune"}


@pytest.mark.parametrize("model", [LAG, TANK, LAG | {"time_constants": [0.5]}])
@pytest.mark.parametrize("delay", [0.8, 1.2])
@pytest.mark.parametrize("sensor", [{}, {"noise": 0.5}, {"quantum": 1.0}])
def test_a_plant_within_tolerance_raises_nothing(model, delay, sensor):
    true = model | {"gain": 1.1 * model["gain"], "dead_time": delay * model["dead_time"]}
    rig = step_the_setpoint(Rig(plant_like(true, **sensor), model=model).auto().run(50))
    rig.core.set_setpoint(50.5)
    for size in (3.0, -3.0) * 5:
        rig.plant.add_load("step", size)
        rig.run(300)
    assert rig.alarms == set()
