"""Keeps one station's profiles in step with the site's decisions, and records what it accepts."""

import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from app.control.state.checkpoint import VALID_PAST_SLOT_S
from app.model.polls import BayOffer, PollRecord
from app.model.slots import SLOT_S
from app.model.stations import Facts, Quirks, Refused, charger_of
from app.ocpp.desk import Desk
from app.ocpp.line import Line
from app.ocpp.wire import profiles
from app.ocpp.wire.dialect import Dialect
from app.ocpp.wire.profiles import Form, Profile, Steps
from app.store.postgres.queries.transactions import TransactionRow

ANSWER_S = 30
RETRY_S = 20
"""A profile that was refused is sent again after this long, or with the next decision."""
MOST_UNANSWERED = 3
EXPIRED_S = 1
"""As a record's validity: long past, and yet not zero, which would mean "unconfirmed"."""


class DeafError(Exception):
    """The station still talks, but answers no call until it reconnects."""


class View(NamedTuple):
    """What steering is told of its station."""

    quirks: Quirks
    present: dict[int, TransactionRow]
    connectors: list[int]
    now_s: float
    heard_s: float
    is_skewed: bool
    caps_kw: dict[int, float]
    """The back end's limits, by connector."""


@dataclass
class _Held:
    """What one connector is known to have."""

    next_car: Steps | None = None
    car: tuple[tuple[int, str | None], Steps] | None = None
    """With the number and the id of the transaction that it was for."""
    has_default: bool = False
    is_unlimited: bool = False
    recorded: BayOffer | None = None
    refused: tuple[BayOffer | None, float] = None, 0
    """The offer at which it last refused a profile, and when to try again."""
    power_kw: float = 0
    raised: tuple[float, float] = 0, 0
    """When its power last rose, and from what."""


class _Job(NamedTuple):
    is_no_cut: bool
    is_for_next_car: bool
    connector: int
    steps: Steps


class Steering:
    def __init__(self, desk: Desk, station_id: str, line: Line, dialect: Dialect) -> None:
        self._desk, self._station_id, self._line, self._dialect = desk, station_id, line, dialect
        self.allowed_unit: Literal["A", "W"] | None = None
        self._held: dict[int, _Held] = {}
        self._form_number, self._proven, self._unanswered = 0, set[bool](), 0
        self._trouble: str | None = None

    def forget(self) -> None:
        """After a boot a charger may have lost its profiles."""
        self._held.clear()

    def offer(self, connector: int) -> BayOffer | None:
        return self._desk.offers.get(charger_of(self._station_id, connector))

    def is_stale(self, connector: int, at_s: float, power_kw: float) -> bool:
        """Whether a sample shows the setpoint before a raise, and so says nothing of the car."""
        held, offer = self._held.get(connector, _Held()), self.offer(connector)
        raised_s, from_kw = held.raised
        # A new car's offer may not have come yet.
        if held.car is None or (offer and offer.power_kw > held.power_kw):
            raised_s, from_kw = math.inf, held.power_kw
        return at_s <= raised_s and power_kw <= 1.1 * from_kw + 0.1

    def is_overdrawn(self, connector: int, power_kw: float) -> bool:
        return power_kw > 1.1 * self._held.get(connector, _Held()).power_kw + 0.25

    def is_unheard(self, view: View) -> bool:
        """Whether the station has yet to show, in this slot, that it is there."""
        return any(view.heard_s < _slot_start_s(offer) for _, offer in self._offers(view))

    def retry_in_s(self) -> float:
        due_s = (held.refused[1] - time.monotonic() for held in self._held.values())
        return min((wait_s for wait_s in due_s if wait_s > 0), default=math.inf)

    async def step(self, look: Callable[[], Awaitable[View]]) -> bool:
        """Record what is in step, and send one profile, a cut first. False if none was due."""
        view, jobs = await look(), list[_Job]()
        for connector, offer in self._offers(view):
            held = self._held.setdefault(connector, _Held())
            due = self._due(view, connector, offer, held)
            is_resting = held.refused[0] == offer and time.monotonic() < held.refused[1]
            if not is_resting:
                jobs += due
            if all(job.is_for_next_car and is_resting for job in due):
                await self._record(view, connector, offer, held, has_share=not due)
        if jobs:
            await self._send(view, min(jobs))
        return bool(jobs)

    def _offers(self, view: View) -> list[tuple[int, BayOffer]]:
        offers = [(connector, self.offer(connector)) for connector in view.connectors]
        return [(c, offer) for c, offer in offers if offer and offer.valid_until_s > view.now_s]

    def _form(self, view: View) -> Form:
        forms = profiles.forms(view.quirks, self.allowed_unit)
        form = forms[self._form_number % len(forms)]
        # A wrong clock would shift an absolute profile.
        return form._replace(kind="Relative") if view.is_skewed and not view.quirks.kind else form

    def _due(self, view: View, connector: int, offer: BayOffer, held: _Held) -> list[_Job]:
        form, cap_kw = self._form(view), view.caps_kw.get(connector, math.inf)

        def limit(power_kw: float) -> float:
            return profiles.limit(min(power_kw, cap_kw), offer.wiring, form)

        jobs, transaction = [], view.present.get(connector)
        if transaction:
            then = 0 if form.single_period else limit(offer.fallback_kw)
            steps = Steps(limit(offer.power_kw), then, offer.until_s)
            if not (held.car and held.car[0] == _key(transaction) and held.car[1].covers(steps)):
                jobs.append(_Job(offer.power_kw >= held.power_kw, False, connector, steps))
        if not (transaction and _steers_by_default(view, transaction)):
            share = 0 if form.single_period and offer.hold_s else limit(offer.share_kw)
            steps = Steps(0 if offer.hold_s else share, share, offer.hold_s)
            if held.next_car != steps:
                jobs.append(_Job(True, True, connector, steps))
        return jobs

    async def _send(self, view: View, job: _Job) -> None:
        held, offer = self._held[job.connector], self.offer(job.connector)
        name = charger_of(self._station_id, job.connector)
        if not offer or job not in self._due(view, job.connector, offer, held):
            return
        if not await self._desk.feed.sending(self._desk.site_id, name, offer):
            await self._desk.reread()
            return
        steps = job.steps
        if not job.is_for_next_car and steps.first < steps.then:
            # A raise may begin late at no risk, which spares the charger every other profile.
            steps = steps._replace(until_s=steps.until_s + SLOT_S)
        profile, held.recorded = self._profile(view, job, steps, offer), None
        reply = await self._line.call(self._dialect.set_profile(profile), ANSWER_S)
        self._unanswered = 0 if reply else self._unanswered + 1
        if reply and str(reply.payload.get("status")).lower() == "accepted":
            self._accepted(view, job, steps, offer, held)
        else:
            answer = reply and (reply.error or str(reply.payload.get("status"))[:50])
            await self._refused(view, job, offer, held, answer)

    def _profile(self, view: View, job: _Job, steps: Steps, offer: BayOffer) -> Profile:
        form, phases, level = self._form(view), offer.wiring.phases, view.quirks.stack_level or 0
        if job.is_for_next_car:
            return profiles.for_next_car(job.connector, steps, form, phases, level)
        transaction = view.present[job.connector]
        ocpp_id = transaction.ocpp_id
        if _steers_by_default(view, transaction):
            ocpp_id = None
        if ocpp_id is None or not transaction.has_start:  # the next car would start it anew
            form = form._replace(kind="Absolute")
        start_s = view.now_s if form.kind == "Absolute" else transaction.start_s
        return profiles.for_car(job.connector, steps, form, phases, level, ocpp_id, start_s)

    def _accepted(self, view: View, job: _Job, steps: Steps, offer: BayOffer, held: _Held) -> None:
        self._proven.add(job.is_for_next_car)
        self._note(None)
        if job.is_for_next_car:
            held.next_car, held.has_default = steps, True
            return
        transaction = view.present[job.connector]
        if _steers_by_default(view, transaction):
            held.next_car, held.has_default = None, True
        if offer.power_kw > held.power_kw:
            held.raised = view.now_s, held.power_kw
        held.car, held.power_kw = (_key(transaction), steps), offer.power_kw

    async def _refused(
        self, view: View, job: _Job, offer: BayOffer, held: _Held, answer: str | None
    ) -> None:
        if self._unanswered >= MOST_UNANSWERED:
            raise DeafError
        if answer and job.is_for_next_car not in self._proven:
            self._form_number += 1
            if self._form_number % len(profiles.forms(view.quirks, self.allowed_unit)):
                return  # another form may do
        held.refused = offer, time.monotonic() + RETRY_S * bool(answer)
        self._note(answer or "no answer")
        if job.connector in view.present and not (held.has_default or held.car):
            rated_kw, name = offer.wiring.max_kw, charger_of(self._station_id, job.connector)
            unlimited = PollRecord(0, rated_kw, rated_kw, EXPIRED_S)
            await self._desk.feed.accepted(self._desk.site_id, name, unlimited)
            if not held.is_unlimited:
                held.is_unlimited = True
                self._desk.gather(self._station_id, [Refused()], is_urgent=True)

    async def _record(
        self, view: View, connector: int, offer: BayOffer, held: _Held, *, has_share: bool
    ) -> None:
        if connector not in view.present:
            held.car, held.power_kw, held.is_unlimited = None, 0, False
        else:
            held.power_kw = offer.power_kw  # it may differ by less than a profile can say
        if held.recorded == offer or view.heard_s < _slot_start_s(offer):
            return
        share_kw = offer.share_kw if has_share else offer.wiring.max_kw
        record = PollRecord(0, offer.power_kw, share_kw, offer.valid_until_s)
        name = charger_of(self._station_id, connector)
        await self._desk.feed.accepted(self._desk.site_id, name, record)
        held.recorded = offer

    def _note(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._desk.gather(self._station_id, [Facts({"profile_trouble": trouble})])


def _steers_by_default(view: View, transaction: TransactionRow) -> bool:
    return transaction.ocpp_id is None or view.quirks.purpose == "TxDefaultProfile"


def _key(transaction: TransactionRow) -> tuple[int, str | None]:
    return transaction.number, transaction.ocpp_id


def _slot_start_s(offer: BayOffer) -> float:
    return offer.valid_until_s - VALID_PAST_SLOT_S - SLOT_S
