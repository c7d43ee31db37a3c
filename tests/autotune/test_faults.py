"""Every fault of the study, through the public Loop, judged on the true plant."""

import pytest

from benchmarks.autotune_faults import flaw, trial
from benchmarks.fault_cases import CLOSED, FAULTS, MAY_REFUSE, MUST_REFUSE, make_case
from deadtime.control.model import Model


def check(name, seeds):
    outcomes = [trial(name, seed)[0] for seed in seeds]
    assert not [outcome for outcome in outcomes if outcome.startswith("bad")]
    fault = name.removeprefix(CLOSED)
    if fault not in MAY_REFUSE:
        assert outcomes.count("good") == len(seeds) * (fault not in MUST_REFUSE), outcomes


LONG = ("many scans", f"{CLOSED}wandering load", f"{CLOSED}random walk alone")


@pytest.mark.parametrize("name", [name for name in FAULTS if name not in LONG])
def test_one_seed(name):
    check(name, [0])


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_more_seeds(name):
    check(name, range(1, 7))


def test_the_benchmark_recognises_a_bad_model():
    case = make_case("ordinary", 0)
    assert flaw(case, Model(gain=case.plant.num[-1], dead_time=case.period / 20), 0.0)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param("wandering load", 3032, id="least squares follows the load"),
        pytest.param(f"{CLOSED}sticky valve", 3014, id="backlash passes for a sinusoid"),
        pytest.param(f"{CLOSED}sticky valve", 3027, id="stiction passes for a higher gain"),
        pytest.param("sinusoidal load", 10287, id="a short test takes a sinusoid for a response"),
        pytest.param(f"{CLOSED}sinusoidal load", 5006, id="a short closed test does the same"),
        pytest.param(f"{CLOSED}sinusoidal load", 10259, id="a slow sinusoid misleads every start"),
    ],
)
def test_a_fault_that_misleads_a_plain_fit_still_gives_a_good_model(name, seed):
    assert trial(name, seed)[0] == "good"


def test_a_wandering_load_does_not_make_an_integrator_pass_for_a_lag():
    assert not trial("wandering load", 4154)[0].startswith("bad")
