"""Every fault of the study, through the public Loop, judged on the true plant."""

import pytest

from benchmarks.autotune_faults import FAULTS, MUST_REFUSE, SHOULD_TUNE, flaw, make_case, trial
from deadtime.control.model import Model


def check(name, seeds):
    outcomes = [trial(name, seed)[0] for seed in seeds]
    assert not [outcome for outcome in outcomes if outcome.startswith("bad")]
    if name in SHOULD_TUNE or name in MUST_REFUSE:
        assert outcomes.count("good") == len(seeds) * (name in SHOULD_TUNE), outcomes


@pytest.mark.parametrize("name", [name for name in FAULTS if name != "many scans"])
def test_one_seed(name):
    check(name, [0])


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_more_seeds(name):
    check(name, range(1, 7))


def test_the_judge_sees_a_bad_model():
    case = make_case("ordinary", 0)
    assert flaw(case, Model(gain=case.plant.num[-1], dead_time=case.period / 20), 0.0)
