"""Keeps one station's profiles in step with the site's decisions, and records what it accepts."""

import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from app.control.state.checkpoint import VALID_PAST_SLOT_S
from app.model.charging.polls import ConnectorOffer, PollRecord
from app.model.ocpp.stations import CannotLend, Facts, Refused, charger_of
from app.model.slots import SLOT_S
from app.ocpp.batcher import Batcher
from app.ocpp.desired_profiles import (
    Due,
    View,
    can_end_discharge,
    car_steps,
    is_timeless,
    next_car_steps,
    profile_of,
    steers_by_default,
)
from app.ocpp.rpc import Line, LostError
from app.ocpp.wire import profiles
from app.ocpp.wire.dialect import Dialect, is_accepted, limit_in_force, status_of
from app.ocpp.wire.profiles import Form, FormSearch, Profile, Steps, Unit
from app.store.postgres.queries.ocpp.transactions import TransactionRow

ANSWER_S = 30
SETUP_ANSWER_S = 3
"""No failed setting is fatal, and a cut may be waiting behind it."""
READ_BACK_AFTER_S, READ_BACK_EVERY_S = 2, 60
"""A car's limit is read back once its profile has stood so long, and no more often than this."""
READ_BACK_SLACK_KW = 0.7
RETRY_S = 20
"""A profile that was refused is sent again after this long, or with the next decision."""
MOST_UNANSWERED = 3
EXPIRED_S = 1
"""As a record's validity: long past, and yet not zero, which would mean "unconfirmed"."""


@dataclass
class _Held:
    """What one connector is known to have."""

    next_car: Steps | None = None
    car: tuple[tuple[int, str | None, Form], Steps] | None = None
    """With the number and the id of the transaction that it was for, and its form."""
    zeroed: int | None = None
    """The number of the unstopped transaction that was given a limit of zero."""
    troubles: dict[str, str] = field(default_factory=dict)
    read_back_s: float = math.inf
    """When the limit in force is next read back."""
    last_read_s: float = -math.inf
    excess_kw: float = 0
    """The limit in force, if that is above ours."""
    has_default: bool = False
    is_unlimited: bool = False
    recorded: ConnectorOffer | None = None
    refused: tuple[ConnectorOffer | None, float] = None, 0
    """The offer at which it last refused a profile, and when to try again."""
    power_kw: float = 0
    raised: tuple[float, float] = 0, 0
    """When its power last rose, and from what."""
    not_lending: ConnectorOffer | None = None
    """The offer whose discharge it could not take."""


class Steering:
    def __init__(self, batcher: Batcher, station_id: str, line: Line, dialect: Dialect) -> None:
        self._batcher, self._station_id, self._line, self._dialect = (
            batcher,
            station_id,
            line,
            dialect,
        )
        self.allowed_units: tuple[Unit, ...] = ()
        self._held: dict[int, _Held] = {}
        self._searches = {False: FormSearch(), True: FormSearch()}
        """For the car's profile, and for the next car's."""
        self._unanswered = self._unread = 0
        self._was_cleared, self._ends_offline = False, True
        self._told: dict[str, str | float | None] = {"profile_trouble": None}

    def forget(self) -> None:
        """After a boot a charger may have lost its profiles."""
        self._held.clear()
        self._unread = 0

    def send_again(self, connector: int) -> None:
        self._held.get(connector, _Held()).car = None

    def offer(self, connector: int) -> ConnectorOffer | None:
        return self._batcher.offers.get(charger_of(self._station_id, connector))

    def is_stale(self, connector: int, at_s: float, power_kw: float) -> bool:
        """Whether a sample shows the setpoint before a raise, and so says nothing of the car."""
        held, offer = self._held.get(connector, _Held()), self.offer(connector)
        raised_s, from_kw = held.raised
        # A new car's offer may not have come yet.
        if held.car is None or (offer and offer.draw_kw > held.power_kw):
            raised_s, from_kw = math.inf, held.power_kw
        return at_s <= raised_s and 0 <= power_kw <= 1.1 * from_kw + 0.1

    def is_overdrawn(self, connector: int, power_kw: float) -> bool:
        return power_kw > 1.1 * self._held.get(connector, _Held()).power_kw + 0.25

    def is_unheard(self, view: View) -> bool:
        """Whether the station has yet to show, in this slot, that it is there."""
        return any(view.heard_s < _slot_start_s(offer) for _, offer in self._offers(view))

    def due_times_s(self) -> list[float]:
        """Return the monotonic times of its retries and read-backs."""
        return [
            at_s for held in self._held.values() for at_s in (held.refused[1], held.read_back_s)
        ]

    async def step(self, look: Callable[[], Awaitable[View]]) -> bool:
        """Record what is in step, and send one profile, a cut first. False if none was due."""
        view, jobs = await look(), list[Due]()
        for connector, offer in self._offers(view):
            held = self._held.setdefault(connector, _Held())
            if (row := view.unstopped.get(connector)) and held.zeroed != row.number:
                await self._zero(view, connector, row, offer, held)
                return True
            if offer.power_kw < 0 and not self._can_lend(view, connector):
                self._give_up_lending(connector, offer, held, "no profile could end it on time")
            due = self._due(view, connector, offer, held)
            is_resting = held.refused[0] == offer and time.monotonic() < held.refused[1]
            if not is_resting:
                jobs += due
            if all(job.is_for_next_car and is_resting for job in due):
                await self._record(view, connector, offer, held, has_share=not due)
        if jobs:
            await self._send(view, min(jobs))
        return bool(jobs)

    async def clear(self, view: View) -> bool:
        """Clear all transaction profiles, ours too, and return whether that was confirmed.

        An earlier back end's could outrank ours. The station's own maximum stays.
        """
        statuses = set()
        for purpose in ("TxDefaultProfile", "TxProfile"):
            reply = await self._line.call(self._dialect.clear_profiles(purpose), SETUP_ANSWER_S)
            statuses.add((status_of(reply) or "").lower())
        for held in self._held.values():
            held.car = held.next_car = held.recorded = None
            held.has_default &= "accepted" not in statuses
        for connector, offer in self._offers(view) if "accepted" in statuses else ():
            rated_kw, has_car = offer.wiring.max_kw, connector in view.present
            await self._count(connector, rated_kw * has_car, rated_kw, offer.valid_until_s)
        return statuses <= {"accepted", "unknown"}

    async def read_back(self, view: View) -> bool:
        """Ask what limit one car really has. False if none was due."""
        for connector, offer in self._offers(view) if self._unread < MOST_UNANSWERED else ():
            held = self._held.get(connector, _Held())
            if held.car and held.read_back_s <= time.monotonic():
                held.last_read_s, held.read_back_s = time.monotonic(), math.inf
                (*_, form), steps = held.car
                request = self._dialect.get_schedule(connector, form.unit)
                reply = await self._line.call(request, SETUP_ANSWER_S)
                limit = limit_in_force(reply.payload if reply else {}, form.unit)
                self._unread = self._unread + 1 if limit is None else 0
                if limit is not None and view.now_s < steps.until_s - SETUP_ANSWER_S:
                    in_force_kw = profiles.power_kw(limit, offer.wiring, form)
                    await self._compare(view, connector, offer, in_force_kw)
                return True
        return False

    async def _compare(self, view: View, connector: int, offer: ConnectorOffer, kw: float) -> None:
        """A higher limit is first cured by clearing, and then counted. A lower one only shows."""
        held, kw = self._held.setdefault(connector, _Held()), min(kw, offer.wiring.max_kw)
        self._tell(f"in_force_kw_{connector}", round(kw, 2))
        excess_kw = kw if kw > held.power_kw + READ_BACK_SLACK_KW else 0
        if excess_kw and not self._was_cleared:
            self._was_cleared, held.last_read_s = True, -math.inf
            await self.clear(view)
            return
        text = f"it reports {kw:.1f} kW in force, where we set {held.power_kw:.1f}"
        self._note(held, "read back", text if excess_kw else None)
        if excess_kw:
            held.read_back_s = time.monotonic() + READ_BACK_EVERY_S
        if excess_kw != held.excess_kw:
            held.excess_kw, held.recorded = excess_kw, None
            await self._record(view, connector, offer, held, has_share=held.has_default)
            self._batcher.gather(self._station_id, [Refused()], is_urgent=True)

    def _offers(self, view: View) -> list[tuple[int, ConnectorOffer]]:
        offers = [(connector, self.offer(connector)) for connector in view.connectors]
        return [(c, offer) for c, offer in offers if offer and offer.valid_until_s > view.now_s]

    def _form(self, view: View, *, is_for_next_car: bool) -> Form:
        forms = profiles.forms(view.quirks, self.allowed_units)
        form = self._searches[is_for_next_car].current(forms)
        form = form._replace(skew_s=view.clock.skew_s, suspected_s=view.clock.suspected_s)
        is_clock_wrong = view.clock.skew_s or view.clock.is_unset
        return form._replace(kind="Relative") if is_clock_wrong and not view.quirks.kind else form

    def _can_lend(self, view: View, connector: int) -> bool:
        row = view.present.get(connector)
        return self._dialect.has_discharge and (row is None or can_end_discharge(view, row))

    def _discharge_form(self, view: View) -> Form:
        """In watts if it can be: those are plainly the sum of the phases."""
        form = self._form(view, is_for_next_car=False)._replace(ends_offline=self._ends_offline)
        takes_watts = not view.quirks.unit and "W" in self.allowed_units
        return form._replace(unit="W") if takes_watts else form

    def _give_up_lending(
        self, connector: int, offer: ConnectorOffer, held: _Held, cause: str
    ) -> None:
        if held.not_lending != offer:
            held.not_lending = offer
            self._note(held, "discharge", f"it takes no discharge: {cause}")
            self._batcher.gather(self._station_id, [CannotLend(connector)], is_urgent=True)

    def _due(self, view: View, connector: int, offer: ConnectorOffer, held: _Held) -> list[Due]:
        cap_kw = view.caps_kw.get(connector, math.inf)
        jobs, transaction = [], view.present.get(connector)
        is_by_default = transaction is not None and steers_by_default(view, transaction)
        if transaction:
            # With no default under it, a discharge that ends offline would leave no limit.
            lends = offer.power_kw < 0 and held.not_lending != offer and held.next_car is not None
            lends &= self._can_lend(view, connector)
            form = self._discharge_form(view) if lends else self._form(view, is_for_next_car=False)
            is_lasting = is_by_default and is_timeless(view, form)
            steps = car_steps(offer, form, cap_kw, is_lasting=is_lasting, lends=lends)
            key = transaction.number, transaction.ocpp_id, form
            if not (held.car and held.car[0] == key and held.car[1].covers(steps)):
                jobs.append(Due(offer.draw_kw >= held.power_kw, False, connector, steps))
        if not is_by_default:
            steps = next_car_steps(offer, self._form(view, is_for_next_car=True), cap_kw)
            if held.next_car != steps:
                jobs.append(Due(True, True, connector, steps))
        return jobs

    async def _zero(
        self, view: View, connector: int, row: TransactionRow, offer: ConnectorOffer, held: _Held
    ) -> None:
        """Stop an unstopped transaction from going on under its old profile."""
        if not steers_by_default(view, row):
            form = self._form(view, is_for_next_car=False)._replace(kind="Relative")
            place = offer.wiring.phases, view.quirks.stack_level or 0, row.ocpp_id
            profile = profiles.for_car(connector, Steps(0, 0, 0), form, *place, row.start_s)
            if not await self._call(profile):  # a refusal means that the transaction is over
                return
        held.zeroed, held.car = row.number, None

    async def _call(self, profile: Profile) -> str | None:
        """Send a profile, and return the station's answer."""
        reply = await self._line.call(self._dialect.set_profile(profile), ANSWER_S)
        self._unanswered = 0 if reply else self._unanswered + 1
        if self._unanswered >= MOST_UNANSWERED:
            raise LostError  # it still talks, but answers no call until it reconnects
        if reply and not (reply.error or reply.payload.get("status")):
            return "an empty answer"
        return "Accepted" if is_accepted(reply) else status_of(reply)

    async def _send(self, view: View, job: Due) -> None:
        held, offer = self._held.setdefault(job.connector, _Held()), self.offer(job.connector)
        name = charger_of(self._station_id, job.connector)
        if not offer or job not in self._due(view, job.connector, offer, held):
            return
        if not await self._batcher.feed.sending(self._batcher.site_id, name, offer):
            await self._batcher.reread()
            return
        steps, form = job.steps, self._form(view, is_for_next_car=job.is_for_next_car)
        if steps.first < 0:
            form = self._discharge_form(view)
        elif not job.is_for_next_car and steps.first < steps.then:
            # A raise may begin late at no risk, which spares the charger every other profile.
            steps = steps._replace(until_s=steps.until_s + SLOT_S)
        held.recorded = None
        answer = await self._call(profile_of(view, job._replace(steps=steps), form, offer))
        if answer == "Accepted":
            self._accepted(view, job._replace(steps=steps), form, offer, held)
        elif steps.first < 0 and answer and self._ends_offline:
            self._ends_offline = False  # that field is optional, and the schedule ends by itself
        elif steps.first < 0:
            held.car = None  # with no answer it may have arrived
            self._give_up_lending(job.connector, offer, held, answer or "no answer")
        else:
            await self._refused(view, job, offer, held, answer)

    def _accepted(
        self, view: View, job: Due, form: Form, offer: ConnectorOffer, held: _Held
    ) -> None:
        self._searches[job.is_for_next_car].accepted()
        self._note(held, job.purpose, None)
        if job.is_for_next_car:
            held.next_car, held.has_default = job.steps, True
        else:
            row = view.present[job.connector]
            if steers_by_default(view, row):
                held.next_car, held.has_default = None, True
                self._note(held, "next car", None)
            if offer.draw_kw > held.power_kw:
                held.raised = view.now_s, held.power_kw
            held.car, held.power_kw = ((row.number, row.ocpp_id, form), job.steps), offer.draw_kw
            held.zeroed, soonest_s = None, time.monotonic() + READ_BACK_AFTER_S
            held.read_back_s = max(soonest_s, held.last_read_s + READ_BACK_EVERY_S)
        # The profile that is in force in the end is the default, unless the car's own lasts.
        is_lasting = held.car and (not held.next_car or not held.car[0][2].single_period)
        last = held.car[1] if held.car and is_lasting else held.next_car
        form = held.car[0][2] if held.car and is_lasting else form
        lasting_kw = profiles.power_kw(last.then, offer.wiring, form) if last else 0
        is_short = last is not None and lasting_kw < offer.share_kw - READ_BACK_SLACK_KW
        self._tell(f"fallback_kw_{job.connector}", round(lasting_kw, 2) if is_short else None)

    async def _refused(
        self, view: View, job: Due, offer: ConnectorOffer, held: _Held, answer: str | None
    ) -> None:
        forms = profiles.forms(view.quirks, self.allowed_units)
        if answer and self._searches[job.is_for_next_car].refused(forms):
            return  # another form may do
        held.refused = offer, time.monotonic() + RETRY_S * bool(answer)
        self._note(held, job.purpose, answer or "no answer")
        if job.connector in view.present and not (held.has_default or held.car):
            await self._count(job.connector, offer.wiring.max_kw, offer.wiring.max_kw, EXPIRED_S)
            if not held.is_unlimited:
                held.is_unlimited = True
                self._batcher.gather(self._station_id, [Refused()], is_urgent=True)

    async def _record(
        self, view: View, connector: int, offer: ConnectorOffer, held: _Held, *, has_share: bool
    ) -> None:
        if connector not in view.present:
            held.car, held.power_kw, held.is_unlimited, held.excess_kw = None, 0, False, 0
            self._note(held, "car", None)
            self._note(held, "read back", None)
            self._note(held, "discharge", None)
            self._tell(f"in_force_kw_{connector}", None)
        else:
            held.power_kw = offer.draw_kw  # it may differ by less than a profile can say
        if held.recorded == offer or view.heard_s < _slot_start_s(offer):
            return
        if held.excess_kw:
            excess_kw = max(held.excess_kw, offer.draw_kw)
            await self._count(connector, excess_kw, excess_kw, EXPIRED_S)
        else:
            share_kw = offer.share_kw if has_share else offer.wiring.max_kw
            await self._count(connector, offer.draw_kw, share_kw, offer.valid_until_s)
        held.recorded = offer

    async def _count(self, connector: int, kw: float, fallback_kw: float, until_s: float) -> None:
        """Record what a connector may give now, and what it may after `until_s`."""
        self._line.check_open()
        name, record = (
            charger_of(self._station_id, connector),
            PollRecord(0, kw, fallback_kw, until_s),
        )
        await self._batcher.feed.accepted(self._batcher.site_id, name, record)

    def _note(self, held: _Held, subject: str, trouble: str | None) -> None:
        held.troubles.pop(subject, None)
        held.troubles |= {subject: trouble} if trouble else {}
        troubles = (text for own in self._held.values() for text in own.troubles.values())
        self._tell("profile_trouble", next(troubles, None))

    def _tell(self, name: str, value: str | float | None) -> None:
        self._line.check_open()
        if self._told.get(name) != value:
            self._told[name] = value
            self._batcher.gather(self._station_id, [Facts({name: value})])


def _slot_start_s(offer: ConnectorOffer) -> float:
    return offer.valid_until_s - VALID_PAST_SLOT_S - SLOT_S
