"""Applies a car's discharge readings. A car that does not follow is not asked to lend again."""

import numpy as np

from app.control.metering import states
from app.control.metering.accounting import Ledger
from app.control.metering.counter import Counter, keep
from app.control.metering.learning import DISOBEDIENT_KW, DISOBEDIENT_SHARE, NOISE_KW
from app.control.state.checkpoint import Checkpoint
from app.model.charging.car_states import Evidence, LendingStop
from app.model.events import CarReading
from app.model.results import SetAside
from app.model.site.settings import Site

RAMP_S = 60
"""A car gets at least this long to begin or end a discharge."""
REFUSAL_S = 240
"""A car that gives nothing after being asked for this long counts as refusing to lend."""
EXCESS_KWH = 0.5
"""What the counter may show beyond what was asked, on top of `DISOBEDIENT_SHARE`."""


class LoanMeter:
    """The export side of one car's meter, during one decision."""

    def __init__(
        self, site: Site, checkpoint: Checkpoint, car: int, ledger: Ledger, max_possible_kw: float
    ) -> None:
        self._site, self._checkpoint, self._car, self._ledger = site, checkpoint, car, ledger
        self._cars, self._loan = checkpoint.cars, checkpoint.cars.loan
        self._now_s = checkpoint.now_s
        self._max_kw = max(max_possible_kw, 2 * self._cars.asked.max_discharge_kw.item(car))

    def read(self, reading: CarReading) -> None:
        loan, car, at_s = self._loan, self._car, min(reading.at_s, self._now_s)
        if not self._cars.is_bidirectional(car):
            return
        is_old = at_s < loan.register_s[car] or at_s < loan.candidate_s[car]
        if reading.lent_kwh is not None and not is_old:
            self._read_counter(at_s, reading.lent_kwh)
        if reading.power_kw is not None and at_s >= loan.sampled_s[car]:
            self._read_power(at_s, max(-reading.power_kw, 0))

    def _read_counter(self, at_s: float, shown_kwh: float) -> None:
        loan, car = self._loan, self._car
        counter = Counter.of(loan, car, self._cars.asked.arrival_s.item(car), self._max_kw)
        later_kwh, last = self._asked_after_kwh(at_s), counter.believed
        assumed_kwh = max(
            self._cars.done.lent_kwh[car] - later_kwh * loan.share[car], last.total_kwh
        )
        verdict = counter.judge(at_s, shown_kwh, float(assumed_kwh))
        keep(loan, car, verdict)
        if verdict.total_kwh is None:
            if verdict.candidate != counter.candidate:
                self._set_aside(at_s, "lent_kwh", shown_kwh)
            return
        self._correct(verdict.total_kwh - assumed_kwh, last.at_s, at_s)
        loan.unread_kwh[car] = later_kwh
        if verdict.total_kwh > DISOBEDIENT_SHARE * loan.asked_kwh[car] + EXCESS_KWH:
            self._stop(LendingStop.EXCEEDED)
        if verdict.total_kwh <= last.total_kwh:
            self._saw_nothing(at_s)
        elif loan.asked_kw[car] and at_s > loan.began_s[car]:
            self._saw_lending(at_s)
        else:
            loan.unanswered_s[car] = 0

    def _asked_after_kwh(self, at_s: float) -> float:
        loan, car = self._loan, self._car
        changed_s = max(loan.asked_since_s[car], at_s)
        before_kws = loan.earlier_kw[car] * (changed_s - at_s)
        return float(before_kws + loan.asked_kw[car] * (self._now_s - changed_s)) / 3600

    def _read_power(self, at_s: float, out_kw: float) -> None:
        cars, loan, car = self._cars, self._loan, self._car
        if out_kw > self._max_kw:
            self._set_aside(at_s, "power_kw", -out_kw)
            return
        if lends := out_kw >= NOISE_KW:
            self._count_unrequested(at_s)
            cars.metered.shown_s[car], cars.metered.shown_kw[car] = at_s, -out_kw
            self._saw_lending(at_s)
        if at_s < loan.asked_since_s[car]:
            return
        asked_kw, is_settled = loan.asked_kw[car], at_s >= loan.asked_since_s[car] + RAMP_S
        allowed_kw = max(
            asked_kw, cars.answered.discharge_kw[car], loan.earlier_kw[car] * (not is_settled)
        )
        if out_kw > DISOBEDIENT_SHARE * allowed_kw + DISOBEDIENT_KW:
            self._stop(LendingStop.EXCEEDED)
        if asked_kw and (is_settled or (not lends and at_s >= loan.began_s[car] + RAMP_S)):
            self._note_share(at_s, out_kw / asked_kw * lends)
            if not lends:
                self._saw_nothing(at_s)

    def _count_unrequested(self, at_s: float) -> None:
        """Book an unrequested discharge by its samples, since none of it has been assumed."""
        loan, metered, car = self._loan, self._cars.metered, self._car
        since_s = max(metered.shown_s[car], loan.asked_since_s[car], loan.register_s[car])
        if not loan.asked_kw[car] and metered.shown_kw[car] < 0 and since_s < at_s:
            self._correct(-metered.shown_kw[car] * (at_s - since_s) / 3600, since_s, at_s)

    def _note_share(self, at_s: float, share: float) -> None:
        """Note the share of the request that the car gives.

        The first sample of a discharge also corrects its energy so far. Each holds until the next.
        """
        loan, car = self._loan, self._car
        if loan.sampled_s[car] <= loan.began_s[car]:
            error_kwh = loan.unread_kwh[car] * (share - loan.share[car])
            self._correct(error_kwh, loan.register_s.item(car), self._now_s)
        loan.share[car], loan.sampled_s[car], loan.unread_kwh[car] = share, at_s, 0

    def _saw_lending(self, at_s: float) -> None:
        self._loan.unanswered_s[self._car] = 0
        states.note(self._cars.condition, self._car, Evidence.LENDS, at_s)

    def _saw_nothing(self, at_s: float) -> None:
        if self._loan.unanswered_s[self._car] - (self._now_s - at_s) >= REFUSAL_S:
            self._stop(LendingStop.REFUSED)

    def _stop(self, why: LendingStop) -> None:
        loan, car = self._loan, self._car
        loan.stop[car], self._cars.asked.max_discharge_kw[car] = max(loan.stop[car], why), 0

    def _correct(self, error_kwh: float, start_s: float, end_s: float) -> None:
        """Correct the lent energy, in the part of the span in which it was requested."""
        done, loan, car, site = self._cars.done, self._loan, self._car, self._site
        error_kwh = max(error_kwh, -done.lent_kwh[car])
        done.lent_kwh[car] += error_kwh
        done.refill_kwh[car] = max(done.refill_kwh[car] + error_kwh * site.refill_per_kwh_lent, 0)
        ended_s = np.inf if loan.asked_kw[car] else loan.asked_since_s[car]
        asked_s = max(start_s, loan.began_s[car]), min(end_s, ended_s)
        span_s = asked_s if asked_s[0] < asked_s[1] else (start_s, end_s)
        self._ledger.correct_loan(site, self._cars.session_id[car], error_kwh, *span_s)

    def _set_aside(self, at_s: float, field: str, value: float) -> None:
        charger_id = self._cars.charger_id[self._car]
        self._checkpoint.set_aside(SetAside(at_s, charger_id, None, field, value))
