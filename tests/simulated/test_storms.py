"""Storms of faults break no rule, and their checks notice a fix that is undone."""

import os
from functools import partial

import pytest

from deadtime.daemon.running_loop import RunningLoop
from deadtime.daemon.scan import Scan
from deadtime.errors import CommandError
from deadtime.loop import readback, restart, signals
from deadtime.loop.mode_stage import ModeStage
from deadtime.loop.modes import State
from deadtime.loop.move import Move
from deadtime.loop.output import Output
from tests.simulated.campaign import FAULTS_PER_SEED, storm
from tests.simulated.world import RuleBroken, simulate

FIRST_SEED = int(os.environ.get("FIRST_SEED", 1))
SEEDS = range(FIRST_SEED, FIRST_SEED + 10_000 // FAULTS_PER_SEED)
whole_storm = partial(storm, faults=FAULTS_PER_SEED)


@pytest.mark.faults
@pytest.mark.parametrize("seed", SEEDS)
def test_a_storm_breaks_no_rule(seed):
    assert simulate(whole_storm, seed) > 3 * FAULTS_PER_SEED


def test_a_seed_always_tells_the_same_story():
    async def story(world):
        await storm(world, 40)
        return [(time, line.replace(str(world.folder), "")[:60]) for time, line in world.story]

    assert simulate(story, 7) == simulate(story, 7)


def unconfirmed_writes_are_ignored(patch):
    patch.setattr(Output, "settle", lambda self, result, reason: None)


def an_operators_mv_is_written_once(patch):
    patch.setattr(Move, "has_arrived", lambda self, output, can_lapse: self._written)


def a_rounded_mv_is_foreign(patch):
    patch.setattr(readback, "_ROUNDING", 0.0)
    patch.setattr(readback, "_COARSEST", 0.0)


def only_the_pv_has_a_valid_range(patch):
    valid = signals.Signals.valid

    def without_range(self, role, **options):
        return (
            (-1e30, 1e30) if role in ("applied_mv", "disturbance") else valid(self, role, **options)
        )

    patch.setattr(signals.Signals, "valid", without_range)


def auto_request_is_forgotten_with_the_link(patch):
    forget = Scan._forget_bits

    def forget_all(self):
        forget(self)
        for loop in self.layout.loops:
            loop.core.auto_request = False

    patch.setattr(Scan, "_forget_bits", forget_all)


def manual_is_refused_during_a_reload(patch):
    take = RunningLoop.take

    def refuse(self, command, who):
        if self.leaving:
            raise CommandError("the loop is being reloaded")
        take(self, command, who)

    patch.setattr(RunningLoop, "take", refuse)


def a_tests_mv_is_restored_over_anything(patch):
    patch.setattr(ModeStage, "_yield_to_foreign_mv", lambda self: None)


def a_take_over_leaves_no_alarm(patch):
    patch.setattr(State.TRACK_TAKEN, "taken", False)


def alarms_are_not_stored(patch):
    save = restart.save
    patch.setattr(restart, "save", lambda loop: save(loop).model_copy(update={"alarms": {}}))


@pytest.mark.faults
@pytest.mark.parametrize(
    ("undo", "rules"),
    [
        (unconfirmed_writes_are_ignored, {9}),
        (an_operators_mv_is_written_once, {9, 11}),
        (a_rounded_mv_is_foreign, {6, 9, 11}),
        (only_the_pv_has_a_valid_range, {7, 14}),
        (auto_request_is_forgotten_with_the_link, {13}),
        (manual_is_refused_during_a_reload, {13}),
        (a_tests_mv_is_restored_over_anything, {9, 11}),
        (a_take_over_leaves_no_alarm, {11, 16}),
        (alarms_are_not_stored, {16}),
    ],
)
def test_the_storms_find_a_fix_that_is_undone(undo, rules, monkeypatch):
    undo(monkeypatch)
    with pytest.raises(RuleBroken) as found:
        all(simulate(whole_storm, seed) for seed in SEEDS)
    assert found.value.rule in rules
    print(str(found.value).partition("\n")[0])
