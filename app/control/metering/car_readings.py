"""Applies a car's readings. They replace the assumed energy, and show how it follows offers."""

import math
from typing import NamedTuple

import numpy as np

from app.control.metering import learning, power_check, states
from app.control.metering.accounting import Ledger
from app.control.metering.counter import Counter, keep
from app.control.metering.learning import NOISE_KW, Sample
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.model.arrays import Floats
from app.model.events import CarReading, ConnectorStatus
from app.model.results import SetAside
from app.model.site.wiring import Charger
from app.model.slots import SLOT_S, slot_of

MEAN_POWER_SPAN_S = 240
"""Power is derived from an energy counter over at least this long, as its steps may be coarse."""
SAMPLES_LAST_S = 900
"""If a car's power is read at least this often, none is derived from its counter."""
AC_MAX_KW = 25.0
"""A reading up to this is possible on any charger, whatever the car's stated power."""
RATING_MARGIN, STATED_POWER_MARGIN = 1.25, 2
"""A car can draw this many times its charger's rating or, without one, its stated power."""
TIME_TOLERANCE_S = 2
COUNTER_STEP_KW = 1.5
"""What a counter's coarse steps may add to the power that is derived from it."""
SAME_POWER_SHARE = 0.03


def max_possible_kw(max_power_kw: float, charger: Charger | None) -> float:
    """Return the most that a car could really draw. Its stated power may be too low."""
    if charger:
        return RATING_MARGIN * charger.kw_per_a * charger.max_current_a
    return STATED_POWER_MARGIN * max_power_kw


class _Offers(NamedTuple):
    """A charger's setpoints at the time of a reading."""

    steady_kw: float | None
    """The setpoint that the car has had time to follow, if there is one."""
    highest_kw: float | None
    """The highest setpoint that it may have been following; None if that is no longer recorded."""


class CarMeter:
    """One car's meter during one decision. `settle_s` is the time a car gets to follow."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        car: int,
        charger: Charger | None,
        ledger: Ledger,
        settle_s: float,
    ) -> None:
        self._checkpoint, self._cars, self._now_s = checkpoint, checkpoint.cars, checkpoint.now_s
        self._car, self._charger, self._ledger, self._settle_s = car, charger, ledger, settle_s
        self._max_kw = max_possible_kw(self._cars.asked.max_kw.item(car), charger)

    def read(self, reading: CarReading) -> None:
        """Apply each part of a reading for which no newer value is known."""
        metered, car = self._cars.metered, self._car
        at_s, sample = min(reading.at_s, self._now_s), self._sample(reading)
        if reading.status:
            status = ConnectorStatus(reading.status, reading.error)
            states.apply_status(self._cars, car, status, self._now_s)
        if reading.soc_percent is not None:
            self._cars.condition.soc_percent[car] = reading.soc_percent
        if sample and sample.drawn_kw == metered.doubted_kw[car]:
            sample = None
        is_old = at_s < metered.register_s[car] or at_s < metered.candidate_s[car]
        if reading.energy_kwh is not None and not is_old:
            self._read_counter(at_s, reading.energy_kwh, has_sample=sample is not None)
        if not sample or at_s < metered.sampled_s[car]:
            return
        # it is discharging, which is not refusing an offer
        if (reading.power_kw or 0) <= -NOISE_KW:
            metered.sampled_s[car] = at_s
            learning.check_obedience(self._cars, car, self._charger, sample, 0)
        elif power_check.is_false(metered, car, self._charger, sample.drawn_kw, at_s):
            self._doubt_power(at_s, sample.drawn_kw)
        else:
            self._read_sample(at_s, sample)

    def _doubt_power(self, at_s: float, shown_kw: float) -> None:
        """Ignore this power value from now on, and derive the power from the counter."""
        metered, response, car = self._cars.metered, self._cars.response, self._car
        metered.doubted_kw[car], metered.sampled_s[car] = shown_kw, 0
        response.disobedient_kw[car] = response.disobedient_offer_kw[car] = 0
        self._set_aside(at_s, "power_kw", shown_kw)

    def _sample(self, reading: CarReading) -> Sample | None:
        charger, amps, power_kw = self._charger, reading.current_a, reading.power_kw
        if power_kw is not None and power_kw < 0:
            return Sample(0)  # its currents flow the other way
        if charger is None or amps is None:
            return None if power_kw is None else Sample(power_kw)
        phase_currents_a = (
            (max(amps),) if charger.phase_count == 1 else (*amps, 0, 0)[: charger.phase_count]
        )
        if power_kw is None:
            power_kw = sum(phase_currents_a) / charger.phase_count * charger.kw_per_a
        # One value for several phases does not say which of them carry it.
        return Sample(power_kw, phase_currents_a if len(amps) >= charger.phase_count else None)

    def _read_counter(self, at_s: float, shown_kwh: float, *, has_sample: bool) -> None:
        metered, arrival_s = self._cars.metered, self._cars.asked.arrival_s.item(self._car)
        counter = Counter.of(metered, self._car, arrival_s, self._max_kw)
        assumed_kwh = self._assumed_kwh(at_s)
        verdict = counter.judge(at_s, shown_kwh, assumed_kwh)
        keep(metered, self._car, verdict)
        if verdict.total_kwh is None:
            if verdict.candidate != counter.candidate:
                self._set_aside(at_s, "energy_kwh", shown_kwh)
            return
        self._correct(verdict.total_kwh - assumed_kwh, counter.believed.at_s, at_s)
        gained_kwh = verdict.total_kwh - counter.believed.total_kwh
        power_check.note_counter(
            self._cars.metered, self._car, gained_kwh, counter.believed.at_s, at_s
        )
        is_sampled = has_sample or self._cars.metered.sampled_s[self._car] > at_s - SAMPLES_LAST_S
        is_undisputed = not (counter.candidate or verdict.candidate)
        self._sample_from_counter(
            at_s, verdict.total_kwh, is_needed=is_undisputed and not is_sampled
        )

    def _assumed_kwh(self, at_s: float) -> float:
        """Return the energy that the car is assumed to have had at `at_s`."""
        done, metered, car = self._cars.done, self._cars.metered, self._car
        if at_s == self._now_s:
            return done.delivered_kwh.item(car)
        times_s = [metered.register_s[car], self._now_s]
        totals_kwh = [metered.register_kwh[car] + metered.register_offset_kwh[car]]
        if done.held_since_s[car] > times_s[0]:
            times_s.insert(1, done.held_since_s[car])
            totals_kwh.append(done.held_since_kwh[car])
        return float(np.interp(at_s, times_s, [*totals_kwh, done.delivered_kwh[car]]))

    def _sample_from_counter(self, at_s: float, total_kwh: float, *, is_needed: bool) -> None:
        """Derive the mean power from the counter over some minutes, for lack of power readings."""
        metered, done, car = self._cars.metered, self._cars.done, self._car
        since_s = metered.paced_s.item(car)
        if is_needed and at_s - since_s < MEAN_POWER_SPAN_S:
            return
        if is_needed and since_s > -math.inf:
            sample = Sample(
                max(total_kwh - metered.paced_kwh.item(car), 0) * 3600 / (at_s - since_s)
            )
            if not self._cars.loan.asked_kw[car]:  # this counter does not see a discharge
                self._record_power(at_s, sample)
            began_s = since_s + TIME_TOLERANCE_S - self._settle_s
            if done.earlier_since_s[car] <= began_s:
                is_steady = done.held_since_s[car] <= began_s
                allowed_kw = max(done.held_kw[car], 0 if is_steady else done.earlier_kw[car])
                learning.check_obedience(
                    self._cars, car, self._charger, sample, allowed_kw + COUNTER_STEP_KW
                )
            was_offered = done.held_kw[car] > 0 and done.switched_s[car] <= began_s
            if done.held_since_s[car] <= began_s or (was_offered and sample.drawn_kw < NOISE_KW):
                steady_kw = done.held_kw.item(car)
                sample = Sample(min(sample.drawn_kw, steady_kw))
                learning.learn_response(self._cars, car, self._charger, sample, steady_kw, at_s)
        metered.paced_s[car], metered.paced_kwh[car] = at_s, total_kwh

    def _read_sample(self, at_s: float, sample: Sample) -> None:
        cars, car, charger = self._cars, self._car, self._charger
        offers = self._offers_at(at_s, sample)
        if possible := self._clamp_if_impossible(at_s, sample):
            learning.check_obedience(cars, car, charger, possible, offers.highest_kw or 0)
            cars.response.disobedience_is_doubted[car] = True
            return
        cars.response.disobedience_is_doubted[car] = False
        if offers.steady_kw == cars.done.held_kw[car] and at_s >= cars.done.held_since_s[car]:
            self._count_sample(at_s, sample)
        cars.metered.sampled_s[car], cars.metered.doubted_kw[car] = at_s, np.nan
        self._record_power(at_s, sample)
        learning.learn_phases(cars.response, car, sample)
        if offers.highest_kw is not None:
            learning.check_obedience(cars, car, charger, sample, offers.highest_kw)
        is_suspended = cars.condition.status[car].startswith("Suspended")
        if offers.steady_kw is not None and (
            is_suspended
            or not power_check.is_contradicted(cars.metered, car, charger, sample.drawn_kw, at_s)
        ):
            learning.learn_response(cars, car, charger, sample, offers.steady_kw, at_s)

    def _record_power(self, at_s: float, sample: Sample) -> None:
        metered, car = self._cars.metered, self._car
        metered.shown_s[car], metered.shown_kw[car] = at_s, sample.drawn_kw
        if not learning.is_idle(self._charger, sample.drawn_kw):
            states.saw_power(self._cars, car, at_s)

    def _clamp_if_impossible(self, at_s: float, sample: Sample) -> Sample | None:
        """Set an impossible sample aside, and return the highest possible one in its place.

        That value only reduces other cars' headroom. Returns None for a possible sample.
        """
        charger, max_a = self._charger, max(sample.phase_currents_a or [0])
        if charger and max_a * charger.kw_per_a > self._max_kw:
            self._set_aside(at_s, "current_a", max_a)
        elif sample.drawn_kw > max(self._max_kw, 0 if charger else AC_MAX_KW):
            self._set_aside(at_s, "power_kw", sample.drawn_kw)
        else:
            return None
        return Sample(self._max_kw if charger else max(self._max_kw, AC_MAX_KW))

    def _offers_at(self, at_s: float, sample: Sample) -> _Offers:
        done, car = self._cars.done, self._car
        held_kw, earlier_kw = done.held_kw.item(car), done.earlier_kw.item(car)
        if at_s == self._now_s and not self._settle_s:
            return self._offers_at_this_instant(sample)
        if at_s >= done.held_since_s[car] + self._settle_s:
            return _Offers(held_kw, held_kw)
        if at_s < done.earlier_since_s[car] + self._settle_s:
            return _Offers(None, None)
        if at_s < done.held_since_s[car]:
            return _Offers(earlier_kw, earlier_kw)
        return _Offers(None, max(held_kw, earlier_kw))

    def _offers_at_this_instant(self, sample: Sample) -> _Offers:
        """Return the offers on a simulated clock.

        Cars follow immediately there, but a reading may belong to the slot that has just ended.
        """
        response, car = self._cars.response, self._car
        new_kw, held_kw = self._cars.answered.power_kw.item(car), self._cars.done.held_kw.item(car)
        expected_kw = min(held_kw * response.draw_share[car], response.takes_kw[car])
        is_of_held = (
            held_kw > 0 and abs(sample.drawn_kw - expected_kw) < SAME_POWER_SHARE * expected_kw
        )
        is_of_held |= new_kw < sample.drawn_kw / learning.DISOBEDIENT_SHARE
        return _Offers(held_kw if is_of_held else new_kw, max(new_kw, held_kw))

    def _count_sample(self, at_s: float, sample: Sample) -> None:
        """Correct the energy since the last reading to this measured power."""
        cars, car = self._cars, self._car
        counted_s = cars.metered.register_s[car]
        if cars.remaining_kwh[car] == 0 or at_s < counted_s:
            return
        since_s = max(cars.done.held_since_s[car], counted_s)
        if cars.metered.sampled_s[car] > since_s:  # the last sample holds until this one
            since_s = at_s
        error_kw = sample.drawn_kw - cars.response.gain_kw(cars.done.held_kw)[car]
        self._correct(error_kw * (self._now_s - since_s) / 3600, since_s, self._now_s)

    def _correct(self, error_kwh: float, start_s: float, end_s: float) -> None:
        done, car = self._cars.done, self._car
        error_kwh = max(error_kwh, -done.delivered_kwh[car])
        done.delivered_kwh[car] += error_kwh
        if end_s <= done.held_since_s[car]:
            done.held_since_kwh[car] += error_kwh
        if end_s <= slot_of(self._now_s) * SLOT_S:
            done.slot_start_kwh[car] += error_kwh
        self._ledger.correct(self._cars.session_id[car], error_kwh, start_s, end_s)

    def _set_aside(self, at_s: float, field: str, value: float) -> None:
        charger_id = self._cars.charger_id[self._car]
        self._checkpoint.set_aside(SetAside(at_s, charger_id, None, field, value))


def taper_loss_s(cars: Cars) -> Floats:
    """Return the time that each car lost to tapering, or would have; NaN if it has no meter."""
    response = cars.response
    power_kw = np.where(response.is_slowing, response.takes_kw, cars.asked.max_kw)
    to_come_s = 3600 * cars.lacking_kwh * (1 / power_kw - 1 / cars.asked.max_kw)
    # A car that stops within a slot looks slow for that slot, which is not tapering.
    lost_s = np.where(response.tapered_s > SLOT_S, response.tapered_s + to_come_s, 0)
    return np.where(response.highest_kw > 0, lost_s, np.nan)
