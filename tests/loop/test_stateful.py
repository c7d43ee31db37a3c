"""Any order of commands and faults, against the safety rules kept apart from the loop's code."""

import json
import math

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from deadtime import CommandError
from deadtime.loop.commands import (
    AbortTest,
    AcceptProposal,
    DiscardProposal,
    Install,
    SelectMode,
    SetMv,
    SetSetpoint,
    StartTest,
)
from deadtime.loop.regulator import Handover
from tests.loop.rig import LAG, TANK, Rig, designed

LOW, HIGH, RATE, RESUME = 20.0, 70.0, 2.0, 20
SCANS = st.integers(1, 30)
NUMBERS = st.floats(-10, 110) | st.sampled_from([math.nan, math.inf, -1e308])


class Plc(RuleBasedStateMachine):
    @initialize(
        setup=st.sampled_from(
            [(LAG, "robust"), (LAG, "smith"), (LAG, "pid"), (TANK, "robust"), (TANK, "smith-pd")]
        )
    )
    def start(self, setup):
        model, structure = setup
        self.rig = Rig(
            model=model,
            controller={"structure": structure},
            mv_range=[LOW, HIGH],
            mv_rate=RATE,
            resume_within=RESUME,
        )
        self.target = "manual"
        self.away = 0
        self.moved = False
        self.owed = None
        self.commanded = None
        self.repeatable = None
        self.held = [self.rig.tag]

    def command(self, command):
        rig = self.rig
        before = rig.status, rig.saved
        try:
            rig.do(command)
        except CommandError:
            assert (rig.status, rig.saved) == before
            return False
        return True

    def scan(self, good=True):
        """One scan, and every rule about what may be written in it."""
        rig, before = self.rig, self.rig.tag
        rig.writes.clear()
        # Kept in range, so that only the test decides when the PV is bad.
        rig.run(1, pv=min(max(rig.plant.pv, 0.0), 100.0) if good else math.nan)
        self.away += not good
        if self.away > RESUME or self.moved or "no_response" in rig.alarms:
            self.target = "manual"
        mode = rig.mode
        undisturbed_test = mode == "autotune" and good and not self.away
        assert undisturbed_test or mode == (self.target if good else "hold")
        assert len(rig.writes) == 1 or mode not in ("auto", "autotune")
        for mv in rig.writes:
            assert LOW <= mv <= HIGH
            assert abs(mv - before) <= RATE + 1e-4
            if mode == "autotune":
                assert abs(mv - self.owed) <= max(5, abs(before - self.owed)) + 1e-4
            elif (goal := self.owed if self.owed is not None else self.commanded) is not None:
                controls_again = mode == "auto" and abs(before - goal) < 1e-4
                assert controls_again or abs(mv - goal) <= max(0, abs(before - goal) - RATE) + 1e-4
            else:
                assert mode == "auto" or mv == self.repeatable
        if not rig.writes:
            self.repeatable = None
        if mode != "autotune" and self.owed is not None:
            if abs(before - self.owed) < 1e-4:
                self.owed, self.repeatable = None, self.owed
            else:
                assert rig.writes
        self.held += rig.writes
        if rig.tag == self.commanded:
            self.commanded = None
        self.away *= not good
        self.moved = False

    @rule(scans=SCANS, good=st.booleans())
    def run(self, scans, good):
        for _ in range(scans):
            self.scan(good)

    @rule(scans=SCANS, how=st.sampled_from([Rig.lose_link, Rig.crash]), moved=st.booleans())
    def interruption(self, scans, how, moved):
        self.held += self.rig.saved.relay_levels
        how(self.rig, scans)
        self.away += scans
        if moved:
            self.rig.tag = self.foreign_mv()
            self.moved, self.owed = True, None
        if how is Rig.crash or moved or scans >= 3:
            self.commanded = None
        self.scan()

    def foreign_mv(self):
        """An MV that no late or rounded read-back of the loop's own writes could explain."""
        ours = [*self.held[-12:], self.rig.tag]
        ours += [mv for mv in (self.owed, self.commanded) if mv is not None]
        choices = (LOW + 0.123 + step for step in range(int(HIGH - LOW)))
        return max(choices, key=lambda choice: min(abs(choice - mv) for mv in ours))

    @rule(mv=st.floats(LOW, HIGH), scans=SCANS)
    def plc_takes_over(self, mv, scans):
        rig = self.rig
        rig.run(scans, pv=50.0, applied_mv=mv, permit=False)
        assert rig.mode == "track"
        assert abs(rig.tag - mv) < 1e-4
        self.held.append(mv)
        self.target, self.away, self.owed, self.commanded = "manual", 0, None, None
        self.scan()

    @rule(mode=st.sampled_from(["auto", "manual"]))
    def set_mode(self, mode):
        if self.command(SelectMode(mode)):
            self.target = mode
            if mode == "auto":
                self.commanded = None

    @rule(value=NUMBERS)
    def set_setpoint(self, value):
        assert self.command(SetSetpoint(value)) == (0 <= value <= 100)

    @rule(value=NUMBERS)
    def set_mv(self, value):
        if self.command(SetMv(value)):
            assert self.target == "manual"
            self.commanded, self.owed = value, None

    @rule()
    def start_test(self):
        if self.command(StartTest()):
            self.owed = next(x for x in (self.owed, self.commanded, self.rig.tag) if x is not None)
            self.commanded = None

    @rule(answer=st.sampled_from([AbortTest(), AcceptProposal(), DiscardProposal()]))
    def answer_test(self, answer):
        self.command(answer)

    @rule()
    def retune(self):
        rig = self.rig
        self.scan()
        # The first scan of control answers the set point, so it has to be over.
        is_controlling = rig.mode == "auto" and rig.core.regulator.handover is Handover.NONE
        tuning = designed(rig.settings.model, type(rig.settings.controller)(), 1.0)
        if self.command(Install(tuning)) and is_controlling and self.owed is None:
            before = rig.tag
            self.scan()
            assert abs(rig.tag - before) < 1e-6

    @rule(size=st.floats(-10, 10))
    def load(self, size):
        self.rig.plant.clear_loads()
        self.rig.plant.add_load("step", size)

    @invariant()
    def status_is_json(self):
        json.dumps(self.rig.status, allow_nan=False)


TestPlc = Plc.TestCase
# Shrinking a failure takes minutes, and 40 steps can be read as they are.
TestPlc.settings = settings(max_examples=60, stateful_step_count=40, phases=[Phase.generate])
