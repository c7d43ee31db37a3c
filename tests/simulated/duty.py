"""What a daemon may and must do with one loop, by the rules of docs/explanation/safety.md.

It is judged from what the PLC served, what the daemon wrote, and the commands, alarms and status
that an operator sees. Nothing here comes from the loop's own table of states.
"""

import math
from collections import deque

from tests.simulated.goal import Goal
from tests.simulated.latched import CHANGES_OF_TUNING, LATCHED, LOST_WRITE, Latched
from tests.simulated.reading import CLEARLY, ROUNDING, Reading

# Rule 9: the scans in which a write must be read back.
_PATIENCE_SCANS = 3
_EXACT = 1e-4
# In MV units: a jump that no ordinary control action in a storm reaches.
_THROWN = 35.0
# As a share of mv_range: after a crash, the controller's part of a closed test is known so well.
_STORED_ROUGHLY = 0.01
# After a gap this long, the controller must begin again from the MV that was held.
_LONG_SCANS = 6
_NO_CONTACT = {"starting", "no_link", "rival", "plc_stopped", "bad_mv", "bad_permit"}
_OWN_ALARM = ("pv", "disturbance", "flow", "setpoint")


class Duty:
    def __init__(self, world, name, host):
        self._world, self.name, self._host = world, name, host
        self._authors = {host}
        self._auto = self._testing = self._request_high = self._engaging = False
        self._sent_to_manual = self._foreign_in_hold = self._was_failing = False
        self._last_refusal, self._unconfirmed, self._distrusted = -math.inf, 0, False
        self._wanted = self._home = None
        self._reading = self._unjudged = self._last_judged = self._last_served = None
        self._writes, self._write_times = deque(maxlen=6), deque([-math.inf] * 2, maxlen=2)
        self._unanswered = self._ignored = 0
        self._confirmed = []
        """The last write that the daemon knows to have landed, if any."""
        # When control was last possible, the loop last controlled, and the PLC last intervened.
        self._last_good = self._last_sound = self._touched = self._permit_lost = -math.inf
        self._setpoint, self._model, self._loop = math.inf, None, None
        self._must_not_bump = False
        self._latched, self._raised = Latched(), set()
        self._unsure = False
        """The daemon may have lost or mixed up its state, through no fault of its own."""

    def lose_track(self):
        self._unsure = True
        self._latched.answer("acknowledge")

    def inheriting(self, before):
        if self._last_judged is None:
            before._host, before._unanswered, before._ignored = self._host, 0, 0
            before._authors.add(self._host)
            before._latched.hand_on()
            before._unsure |= self._reading is not None
            before._auto &= not self._sent_to_manual
            return before
        # Both daemons have had the loop. This one goes on as it is, with either's tuning.
        self._model = None
        return self

    # What the operator sees.

    def alarm_raised(self, code):
        self._raised.add(code)
        # Outside a scan, an alarm comes from the stored state.
        is_new = self._world.inspector.is_scanning()
        if code == "no_response" and is_new:
            safe = self._settings.safe_mv
            low, high = self._settings.mv_range if safe is None else (safe, safe)
            self._home, self._distrusted = Goal(low, high, self._world.now()), True
        if code in LOST_WRITE and is_new:
            self._check_lost_write(code)
        if code == "fault":
            self._fail(12, "the loop has had an internal error")

    def _check_lost_write(self, code):
        now, wanted = self._world.now(), self._wanted
        meddled = now - self._touched < 2 * _PATIENCE_SCANS * self._settings.scan + 2
        refused = self._world.has("refused", self.name, "mv") or now - self._last_refusal < 2
        if code == "write_refused" and not (refused or meddled or self._unconfirmed >= 3):
            self._fail(9, "write_refused is raised although writes work")
        early = wanted and now - wanted.began < (_PATIENCE_SCANS - 2) * self._settings.scan + 0.5
        if code == "mv_not_applied" and early and not (meddled or self._reading.taken_over):
            self._fail(9, "the operator's MV is given up too soon")

    def commanded(self, action, who, new):
        """The log says that the loop has taken this."""
        self._latched.answer(action)
        self._distrusted &= action != "acknowledge" and (action, new) != ("mode", "auto")
        if action == "mode":
            self._mode_selected(who, new)
        elif action == "mv":
            self._wanted, self._home = Goal(new, new, self._world.now()), None
        elif action == "autotune_start":
            self._test_started()
            if self._home and who != "operator":
                self._home.known = self._reading
        elif action in (*CHANGES_OF_TUNING, "undo"):
            if who == "deadtime" and self._world.loops[self.name].get("adapt") != "apply":
                self._fail(11, "the loop applies a model that it may only propose")
            self._model, self._must_not_bump = None, True
        if action in ("mv", "autotune_start", "acknowledge"):
            self._unanswered = self._ignored = 0
        self._look()

    def _mode_selected(self, who, mode):
        if mode == "auto" and not self._auto:
            edge = [r.tags.get("auto_request") for r in (self._last_served, self._reading) if r]
            if who != "operator" and edge != [0, 1]:
                self._fail(1, "auto is taken from a bit that has not just risen")
            self._wanted, self._engaging, self._unsure = None, True, False
            self._foreign_in_hold = False
            self._home = None if self._home and self._home.voided else self._home
            self._last_good = self._last_sound = self._world.now()
            self._latched.answer("auto")
            self._unanswered = self._ignored = 0
        self._auto, self._sent_to_manual = mode == "auto", mode == "manual"

    def _test_started(self):
        readings = (self._reading, self._last_judged)
        mvs = [*(r.mv for r in readings if r and not r.is_bad("mv")), *list(self._writes)[-2:]]
        mvs += [
            mv for mv in self._confirmed if self._reading and abs(mv - self._reading.mv) < ROUNDING
        ]
        for goal in (self._wanted, self._home):
            mvs += [goal.low, goal.high] if goal else []
        self._home, self._wanted = Goal(min(mvs), max(mvs), self._world.now()), None
        self._testing = True
        if self._host.daemon.loops[self.name].status()["autotune"]["closed_loop"]:
            if not self._auto:
                self._fail(11, "a test with the loop closed has begun outside auto")
            self._follow_controller(mvs)

    def _follow_controller(self, mvs):
        """The MV that is owed lies within the test's amplitude of these, and is stored roughly."""
        low, high = self._settings.mv_range
        swing = self._settings.autotune.amplitude + _STORED_ROUGHLY * (high - low)
        self._home = Goal(min(mvs) - swing, max(mvs) + swing, self._world.now(), of_controller=True)

    def _look(self):
        """Check the status against what has been asked, and give it."""
        status = self._host.daemon.loops[self.name].status()
        alarms = set(status["alarms"]) | self._raised
        if status["target_mode"] == "auto" and not self._auto:
            self._fail(13, "the loop is bound for auto, which is not what was last selected")
        if self._auto and status["target_mode"] != "auto":
            self._auto = False
            self._check_cause(status, alarms)
        if status["mode"] == "autotune" and not self._testing:
            self._fail(11, "a test runs that nobody has started, or one has resumed")
        self._testing = status["mode"] == "autotune"
        if status["driven_by"] and status["target_mode"] != "auto":
            self._world.inspector.duty(self._host, status["driven_by"]).inner_left_auto()
        gone = self._latched.missing(status["alarms"], self._raised)
        # A standby shows the stored alarms when it has taken the stored state in.
        if gone and not (self._unsure and "storage" in alarms):
            self._fail(16, f"nobody has acknowledged {gone}")
        edited = "model" in self._world.inspector.edits[self.name]
        model = status["model"]
        if points := status["schedule"] and status["schedule"]["points"]:
            model = [(p["at"], p["model"]) for p in points if p["source"] != "fallback"]
        if self._model not in (None, model) and not (edited or self._unsure):
            self._fail(11, "the model has changed, and nobody has asked for that")
        self._model = model
        for goal, reports in (
            (self._wanted, LOST_WRITE | {"config_changed"}),
            (self._home, LATCHED),
        ):
            if goal:
                # An alarm that was still waiting to be acknowledged is not logged again.
                new = alarms if goal.voided else self._raised | {"write_refused"} & alarms
                new -= {"no_response"}
                goal.settled |= bool(new & reports) or self._unsure
        self._raised = set()
        return status

    def _check_cause(self, status, alarms):
        """The loop has left auto by itself. It must say so, and for a reason that is true."""
        settings = self._settings
        since = self._last_sound - 2 * settings.scan - 3
        # A write that times out costs its own scan and the next, in little more than one period.
        failing = "write_refused" in alarms
        true = {
            "interrupted": self._world.now() - since > settings.resume_within / (1 + failing),
            "mv_changed": self._touched > since,
            "taken_over": self._permit_lost > since,
            "plc_control": status["mode"] == "track",
            "config_changed": "pv_range" in self._world.inspector.edits[self.name],
            "no_response": self._world.now()
            - max(self._touched, self._world.plc[self.name].failed_at)
            < 200,
        }
        if not alarms & true.keys():
            self._fail(16, "the loop has left auto without a command or an alarm")
        if not (self._unsure or any(true.get(alarm) for alarm in alarms)):
            self._fail(6, f"the loop has left auto for no true reason: {alarms}")

    # What crosses the wire.

    def served(self, tags):
        now, previous = self._world.now(), self._last_judged
        self._last_served = self._reading
        if "rival" in self._host.daemon.alarms:
            # A manual that went to a standby never reached the daemon in control.
            self._sent_to_manual = False
            self._unsure |= previous is not None
        self._reading = self._unjudged = reading = Reading(now, tags)
        author = self._world.plc[self.name].read_mv(now)[1]
        if (
            previous
            and not reading.is_bad("mv")
            and reading.mv != previous.mv
            and author not in self._authors
        ):
            self._touched = now
            last = self._writes[-1] if self._writes else previous.mv
            on_the_way = min(previous.mv, last) <= reading.mv <= max(previous.mv, last)
            far = all(abs(reading.mv - mv) > CLEARLY for mv in (*self._writes, previous.mv))
            reading.foreign = far and not on_the_way
        if reading.taken_over:
            self._permit_lost = now
        if (
            self._writes
            and reading.mv == self._writes[-1]
            and previous
            and previous.mv != reading.mv
        ):
            self._unanswered = 0

    def answered(self, landed):
        """The PLC has taken the last write, or has at least said so."""
        self._unanswered = 0
        if landed:
            self._ignored = 0
        elif abs(self._writes[-1] - self._world.plc[self.name].mv) > CLEARLY:
            self._ignored += 1
        if not landed:
            self._touched = self._world.now()

    def heard(self, failure):
        """The daemon has had the answer to its write, which is None if all is well."""
        if failure is None:
            self._unconfirmed, self._confirmed = 0, list(self._writes)[-1:]
        elif failure == "not writable":
            self._last_refusal = self._world.now()

    def showed_health(self, healthy):
        if healthy and self._distrusted and not self._unsure:
            self._fail(15, "the health tag is true after a trip that nobody has answered")
        if healthy and self._reading and not self._reading.allows_control:
            self._fail(7, "the health tag is true although a reading is bad")
        outer = self._host.daemon.loops.get(self._host.daemon.loops[self.name].config.driven_by)
        if healthy and outer and outer.condition() == ("hold", True):
            self._fail(7, "the health tag is true although the outer loop is in hold")
        if healthy and self._unanswered > _PATIENCE_SCANS + 1:
            self._fail(9, f"the health tag is true after {self._unanswered} failed writes")

    def scanned(self, mv):
        """The daemon has acted on the last reading. `mv` is what it writes, or None."""
        reading, self._unjudged = self._unjudged, None
        if reading is None:
            if mv is not None:
                self._fail(9, "an MV is written without a reading of its own")
            return
        loop = self._host.daemon.loops.get(self.name)
        if loop is not self._loop:
            self._loop, self._must_not_bump, self._unanswered, self._ignored = loop, True, 0, 0
        # In a stop or a reload, a loop may sit out a scan.
        if mv is None and (loop is None or loop.retired or not loop.has_scanned):
            return
        status = self._look()
        if not reading.is_bad("auto_request"):
            was_high, self._request_high = self._request_high, reading.tags.get("auto_request") == 1
            if was_high and not self._request_high and (self._auto or self._testing):
                self._fail(13, "auto_request has fallen, and the loop is not in manual")
        if _NO_CONTACT.intersection(status["alarms"]):
            if mv is not None:
                self._fail(14, f"an MV is written in spite of {status['alarms']}")
            return
        self._foreign_in_hold |= reading.foreign and not reading.allows_control
        self._check_status(reading, status, mv)
        self._wanted = self._pursued(self._wanted, reading, mv, rule=9)
        self._home = self._pursued(self._home, reading, mv, rule=11)
        if mv is not None:
            self._check_write(reading, status, mv)
            self._must_not_bump = False
            self._writes.append(mv)
            self._write_times.append(reading.time)
            self._unanswered += 1
            self._unconfirmed += 1
        if reading.taken_over:
            self._unanswered = self._ignored = 0
            self._distrusted = False
        if reading.allows_control:
            self._last_good = reading.time
            # An acknowledgement hides the alarm until the next write has failed too.
            if not (self._was_failing or "write_refused" in status["alarms"]):
                self._last_sound = reading.time
        self._was_failing = "write_refused" in status["alarms"]
        self._last_judged = reading

    def _check_status(self, reading, status, mv):
        mode, alarms = status["mode"], status["alarms"]
        if not reading.allows_writes:
            self._fail(14, "the MV tag or the permit is bad, and the loop goes on")
        for role in filter(reading.is_bad, reading.tags):
            if (f"bad_{role}" if role in _OWN_ALARM else "bad_tag") not in alarms:
                self._fail(14, f"{role} is bad, and there is no alarm")
        if reading.taken_over != (mode == "track"):
            self._fail(7, f"the permit is {reading.tags.get('permit')} and the mode is {mode}")
        if mode != "track" and reading.allows_control == (mode == "hold"):
            self._fail(5, f"the mode is {mode}, which does not follow from the readings")
        if mode == "auto" and mv is None and not self._home:
            self._fail(16, "the loop shows auto and writes nothing")
        failing = self._unanswered > _PATIENCE_SCANS + 1 or self._ignored > 3 * _PATIENCE_SCANS
        if failing and "write_refused" not in alarms:
            self._fail(9, "writes keep failing, and there is no alarm")

    def _pursued(self, goal, reading, mv, rule):
        """The goal, or None when it is done with. It must be reached, or an alarm must say why."""
        if goal is None:
            return None
        # An operator's MV is newer than whatever the first reading after it shows.
        is_news = goal.scans > 0 or (rule == 11 and reading is not goal.known)
        goal.voided |= reading.taken_over or (reading.foreign and is_news)
        goal.scans += 1
        if self._last_judged and reading.mv != self._last_judged.mv:
            goal.since = reading.time
        if self._testing or (reading.taken_over and not goal.settled):
            return goal
        goal.reached |= goal.is_at(reading.mv, ROUNDING)
        goal.settled |= goal.reached
        towards = mv is not None and (goal.is_at(mv, _EXACT) or not (goal.settled and self._auto))
        # An alarm excuses a restore that fails, but the loop rightly goes on with it.
        if mv is not None and not (goal.reached or goal.voided):
            towards |= goal.distance_from(mv) < goal.distance_from(reading.mv)
        # The controller takes over from a restored MV only when that has been confirmed.
        if goal.of_controller and self._auto and reading.allows_control and not self._unconfirmed:
            towards = False
        goal.idle_scans = 0 if towards else goal.idle_scans + 1
        if goal.idle_scans <= 2 * _PATIENCE_SCANS:
            return goal
        if not goal.settled:
            self._fail(rule, f"the MV never got to {goal.low:.5g}, and there is no alarm")
        return None

    def _check_write(self, reading, status, mv):
        """Every write needs a reason: the PLC's own output, the operator's MV, a test, or auto."""
        settings, wanted, home = self._settings, self._wanted, self._home
        if reading.taken_over:
            if mv != reading.tags["applied_mv"] or reading.is_bad("applied_mv"):
                self._fail(7, "the PLC has control, and the MV is no copy of the applied one")
            return
        self._check_limits(reading, mv)
        if wanted:
            late = reading.time - wanted.since > (_PATIENCE_SCANS + 1.5) * settings.scan + 1
            if wanted.voided or late or not self._heads_for(wanted, reading, mv):
                self._fail(9, "this is not the operator's MV, or it is no longer wanted")
            if self._writes and mv != self._writes[-1]:
                wanted.since = reading.time
        elif home and home.of_controller and self._testing:
            if home.voided:
                self._fail(11, "a test writes over an MV that is not its own")
            self._check_control(reading, status, mv)
            self._follow_controller([reading.mv, mv, *self._writes])
        elif home and home.of_controller and status["mode"] == "auto":
            self._check_control(reading, status, mv)
        elif home and not (home.settled and status["mode"] == "auto" and not self._testing):
            swing = settings.autotune.amplitude if self._testing else 0.0
            if home.voided:
                self._fail(11, "a test writes over an MV that is not its own")
            if not self._heads_for(home, reading, mv, swing):
                self._fail(11, f"the MV is too far from that before the test, {home.low:.5g}")
        elif home and home.is_at(mv, _EXACT):
            pass
        elif status["mode"] == "auto":
            self._check_control(reading, status, mv)
        else:
            self._fail(1, "nobody has asked for this write")

    def _check_limits(self, reading, mv):
        (low, high), rate, scan = (
            self._settings.mv_range,
            self._settings.mv_rate,
            self._settings.scan,
        )
        if not low <= mv <= high:
            self._fail(2, f"the MV is outside {low} to {high}")
        step = min(abs(mv - min(max(start, low), high)) for start in self._starts(reading))
        if rate and step > rate * scan + _EXACT:
            self._fail(2, "the MV moves faster than mv_rate")
        if rate and reading.time - self._write_times[0] < 1.2 * scan:
            self._fail(10, "scans are made up in a burst")

    def _check_control(self, reading, status, mv):
        settings, gap = self._settings, reading.time - self._last_good
        if gap > settings.resume_within + 3 * settings.scan + 1:
            self._fail(6, f"control resumes after {gap:.1f} s")
        if self._foreign_in_hold or (
            reading.foreign and gap > 2 * settings.scan + 1 and not self._engaging
        ):
            self._fail(6, "control resumes over an MV that somebody else has set")
        jump = min(abs(mv - start) for start in self._starts(reading))
        asked = self._engaging or abs(status["setpoint"] - self._setpoint) > 1e-3
        in_range = settings.mv_range[0] <= reading.mv <= settings.mv_range[1]
        if (
            (self._must_not_bump or gap > _LONG_SCANS * settings.scan)
            and jump > 0.01
            and in_range
            and not (asked or self._home)
        ):
            self._fail(4, f"the MV is bumped by {jump:.3g}")
        if (
            self._engaging
            and jump > _THROWN / 3
            and abs(status["setpoint"] - status["pv"]) < 0.1
            and self._is_at_rest()
        ):
            self._fail(4, f"auto begins with a bump of {jump:.3g}")
        readings = (reading, self._last_judged or reading)
        if (
            any(r.has_sentinel for r in readings)
            and jump > _THROWN
            and not (asked or reading.foreign)
        ):
            self._fail(14, f"a fault code throws the MV by {jump:.3g}")
        # A controller that is still catching up holds the MV, and has yet to act on either.
        if jump:
            self._engaging, self._setpoint = False, status["setpoint"]

    def _is_at_rest(self):
        station = self._world.plc[self.name]
        return station.is_at_rest and self._world.now() - self._touched > 30 and not self._home

    def _heads_for(self, goal, reading, mv, margin=0.0):
        low, high = goal.low - margin - _EXACT, goal.high + margin + _EXACT
        starts = self._starts(reading) if self._settings.mv_rate else []
        floor, ceiling = self._settings.mv_range
        return (
            min([low, *starts], key=float) <= mv <= max([high, *starts]) and floor <= mv <= ceiling
        )

    def _starts(self, reading):
        """Where a move may start from."""
        applied = [reading.tags["applied_mv"]] if "applied_mv" in reading.tags else []
        return [reading.mv, *self._writes, *([] if reading.is_bad("applied_mv") else applied)]

    @property
    def _settings(self):
        return self._host.daemon.loops[self.name].settings

    def _fail(self, rule, text):
        self._world.fail(rule, f"{self.name}: {text}", self.name)
