"""Sends one station the charging profiles that the site's decisions need, and verifies them."""

import math
import time
from collections.abc import Awaitable, Callable

from app.model.charging.polls import ConnectorOffer
from app.model.ocpp.stations import CannotLend, Refused, charger_of
from app.model.slots import SLOT_S
from app.ocpp.applied_profiles import EXPIRED_S, AppliedProfiles, CarProfile, ConnectorState
from app.ocpp.batcher import Batcher
from app.ocpp.desired_profiles import (
    DueProfile,
    StationView,
    can_end_discharge,
    cannot_step_down,
    car_steps,
    next_car_steps,
    profile_of,
    steers_by_default,
)
from app.ocpp.rpc import LostError, Rpc
from app.ocpp.wire import profiles
from app.ocpp.wire.dialect import Dialect, is_accepted, limit_in_force, status_of
from app.ocpp.wire.profiles import Form, FormSearch, Profile, Steps, Unit
from app.store.postgres.queries.ocpp.transactions import TransactionRow

ANSWER_S = 30
"""How long a station has to answer a profile."""
SETUP_ANSWER_S = 3
"""The same for other calls. It is short, since none is vital and a cut may be waiting."""
READ_BACK_AFTER_S, READ_BACK_EVERY_S = 2, 60
"""A car's limit is read back this long after its profile, and no more often than this."""
READ_BACK_SLACK_KW = 0.7
"""Smaller differences between two limits are ignored: about 1 A on three phases."""
RETRY_S = 20
"""A profile that was refused is sent again after this long, or with the next decision."""
MAX_UNANSWERED = 3
"""Calls in a row that may go unanswered before we give up."""


class Steering:
    """Chooses and sends one station's profiles, cuts first, and reads back the limits in force."""

    def __init__(self, batcher: Batcher, station_id: str, rpc: Rpc, dialect: Dialect) -> None:
        self._batcher, self._station_id = batcher, station_id
        self._rpc, self._dialect = rpc, dialect
        self.applied = AppliedProfiles(batcher, station_id, rpc)
        self.allowed_units: tuple[Unit, ...] = ()
        self._form_searches = {False: FormSearch(), True: FormSearch()}
        """By whether the profile is for the next car."""
        self._unanswered = self._failed_read_backs = 0
        self._was_cleared, self._ends_offline = False, True

    def forget(self) -> None:
        """Forget what the station has accepted, since a boot may have cleared it."""
        self.applied.by_connector.clear()
        self._failed_read_backs = 0

    def due_times_s(self) -> list[float]:
        """Return the monotonic times of its retries and read-backs."""
        return [
            at_s
            for state in self.applied.by_connector.values()
            for at_s in (state.retry_s, state.read_back_s)
        ]

    async def step(self, get_view: Callable[[], Awaitable[StationView]]) -> bool:
        """Record the connectors that are up to date, and send the most urgent profile.

        Return False if none was due.
        """
        view, pending = await get_view(), list[DueProfile]()
        for connector, offer in self.applied.offers(view):
            state = self.applied.state_of(connector)
            if (row := view.unstopped.get(connector)) and state.zeroed != row.number:
                await self._send_zero(view, connector, row, offer, state)
                return True
            if offer.power_kw < 0 and not self._can_lend(view, connector):
                self._give_up_lending(connector, offer, state, "no profile could end it on time")
            needed = self._due(view, connector, offer, state)
            awaits_retry = state.refused_offer == offer and time.monotonic() < state.retry_s
            if not awaits_retry:
                pending += needed
            if all(due.is_for_next_car and awaits_retry for due in needed):
                await self.applied.record_offer(
                    view, connector, offer, state, has_fallback=not needed
                )
        if pending:
            await self._send(view, min(pending))
        return bool(pending)

    async def clear(self, view: StationView) -> bool:
        """Clear all transaction profiles, ours too, and return whether that was confirmed.

        An earlier back end's could outrank ours. The station's own maximum stays.
        """
        statuses = set()
        for purpose in ("TxDefaultProfile", "TxProfile"):
            reply = await self._rpc.call(self._dialect.clear_profiles(purpose), SETUP_ANSWER_S)
            statuses.add((status_of(reply) or "").lower())
        for state in self.applied.by_connector.values():
            state.car = state.next_car = state.recorded = None
            state.has_default &= "accepted" not in statuses
        for connector, offer in self.applied.offers(view) if "accepted" in statuses else ():
            rated_kw, has_car = offer.wiring.max_kw, connector in view.present
            await self.applied.record_power(
                connector, rated_kw * has_car, rated_kw, offer.valid_until_s
            )
        return statuses <= {"accepted", "unknown"}

    async def read_back(self, view: StationView) -> bool:
        """Ask the station for the limit in force for one car. Return False if none was due."""
        if self._failed_read_backs >= MAX_UNANSWERED:
            return False
        for connector, offer in self.applied.offers(view):
            state = self.applied.state_of(connector)
            if state.car and state.read_back_s <= time.monotonic():
                state.last_read_s, state.read_back_s = time.monotonic(), math.inf
                form, steps = state.car.form, state.car.steps
                request = self._dialect.get_schedule(connector, form.unit)
                reply = await self._rpc.call(request, SETUP_ANSWER_S)
                limit = limit_in_force(reply.payload if reply else {}, form.unit)
                self._failed_read_backs = self._failed_read_backs + 1 if limit is None else 0
                if limit is not None and view.now_s < steps.until_s - SETUP_ANSWER_S:
                    in_force_kw = profiles.power_kw(limit, offer.wiring, form)
                    await self._check_limit(view, connector, offer, in_force_kw)
                return True
        return False

    async def _check_limit(
        self, view: StationView, connector: int, offer: ConnectorOffer, in_force_kw: float
    ) -> None:
        """Handle a limit that was read back.

        If it is above ours, clear the station's profiles once; after that, count the connector at
        that limit. A lower one is only shown.
        """
        state, in_force_kw = self.applied.state_of(connector), min(in_force_kw, offer.wiring.max_kw)
        self.applied.report_fact(f"in_force_kw_{connector}", round(in_force_kw, 2))
        excess_kw = in_force_kw if in_force_kw > state.power_kw + READ_BACK_SLACK_KW else 0
        if excess_kw and not self._was_cleared:
            self._was_cleared, state.last_read_s = True, -math.inf
            await self.clear(view)
            return
        text = f"it reports {in_force_kw:.1f} kW in force, where we set {state.power_kw:.1f}"
        self.applied.set_trouble(state, "read back", text if excess_kw else None)
        if excess_kw:
            state.read_back_s = time.monotonic() + READ_BACK_EVERY_S
        if excess_kw != state.excess_kw:
            state.excess_kw, state.recorded = excess_kw, None
            await self.applied.record_offer(
                view, connector, offer, state, has_fallback=state.has_default
            )
            self._batcher.enqueue(self._station_id, [Refused()], is_urgent=True)

    def _form(self, view: StationView, *, is_for_next_car: bool) -> Form:
        forms = profiles.forms(view.quirks, self.allowed_units)
        form = self._form_searches[is_for_next_car].current(forms)
        form = form._replace(skew_s=view.clock.skew_s, suspected_s=view.clock.suspected_s)
        is_clock_wrong = view.clock.skew_s or view.clock.is_unset
        return form._replace(kind="Relative") if is_clock_wrong and not view.quirks.kind else form

    def _can_lend(self, view: StationView, connector: int) -> bool:
        row = view.present.get(connector)
        return self._dialect.has_discharge and (row is None or can_end_discharge(view, row))

    def _discharge_form(self, view: StationView) -> Form:
        """Return the form for a discharge: in watts if allowed, which clearly sum the phases."""
        form = self._form(view, is_for_next_car=False)._replace(ends_offline=self._ends_offline)
        takes_watts = not view.quirks.unit and "W" in self.allowed_units
        return form._replace(unit="W") if takes_watts else form

    def _give_up_lending(
        self, connector: int, offer: ConnectorOffer, state: ConnectorState, cause: str
    ) -> None:
        if state.not_lending != offer:
            state.not_lending = offer
            self.applied.set_trouble(state, "discharge", f"it takes no discharge: {cause}")
            self._batcher.enqueue(self._station_id, [CannotLend(connector)], is_urgent=True)

    def _due(
        self, view: StationView, connector: int, offer: ConnectorOffer, state: ConnectorState
    ) -> list[DueProfile]:
        """Return the profiles that a connector lacks, for its car and for the next car."""
        cap_kw = view.caps_kw.get(connector, math.inf)
        pending, transaction = [], view.present.get(connector)
        is_by_default = transaction is not None and steers_by_default(view, transaction)
        if transaction:
            # With no default under it, a discharge that ends offline would leave no limit.
            lends = offer.power_kw < 0 and state.not_lending != offer and state.next_car is not None
            lends &= self._can_lend(view, connector)
            form = self._discharge_form(view) if lends else self._form(view, is_for_next_car=False)
            is_permanent = is_by_default and cannot_step_down(view, form)
            steps = car_steps(offer, form, cap_kw, is_permanent=is_permanent, lends=lends)
            key = transaction.number, transaction.ocpp_id, form
            if not (state.car and state.car[:3] == key and state.car.steps.covers(steps)):
                is_no_cut = offer.draw_kw >= state.power_kw
                pending.append(DueProfile(is_no_cut, False, connector, steps))
        if not is_by_default:
            steps = next_car_steps(offer, self._form(view, is_for_next_car=True), cap_kw)
            if state.next_car != steps:
                pending.append(DueProfile(True, True, connector, steps))
        return pending

    async def _send_zero(
        self,
        view: StationView,
        connector: int,
        row: TransactionRow,
        offer: ConnectorOffer,
        state: ConnectorState,
    ) -> None:
        """Stop an unstopped transaction from going on under its old profile."""
        if not steers_by_default(view, row):
            form = self._form(view, is_for_next_car=False)._replace(kind="Relative")
            place = offer.wiring.phases, view.quirks.stack_level or 0, row.ocpp_id
            profile = profiles.for_car(connector, Steps(0, 0, 0), form, *place, row.start_s)
            if not await self._call(profile):  # a refusal means that the transaction is over
                return
        state.zeroed, state.car = row.number, None

    async def _call(self, profile: Profile) -> str | None:
        """Send a profile, and return the station's answer."""
        reply = await self._rpc.call(self._dialect.set_profile(profile), ANSWER_S)
        self._unanswered = 0 if reply else self._unanswered + 1
        if self._unanswered >= MAX_UNANSWERED:
            raise LostError  # it still sends frames, but answers no call until it reconnects
        if reply and not (reply.error or reply.payload.get("status")):
            return "an empty answer"
        return "Accepted" if is_accepted(reply) else status_of(reply)

    async def _send(self, view: StationView, due: DueProfile) -> None:
        state, offer = (self.applied.state_of(due.connector), self.applied.offer(due.connector))
        name = charger_of(self._station_id, due.connector)
        if not offer or due not in self._due(view, due.connector, offer, state):
            return
        if not await self._batcher.feed.sending(self._batcher.site_id, name, offer):
            await self._batcher.reread()
            return
        steps, form = due.steps, self._form(view, is_for_next_car=due.is_for_next_car)
        if steps.first < 0:
            form = self._discharge_form(view)
        elif not due.is_for_next_car and steps.first < steps.then:
            # A raise may begin late at no risk, which halves the number of profiles sent.
            steps = steps._replace(until_s=steps.until_s + SLOT_S)
        state.recorded = None
        answer = await self._call(profile_of(view, due._replace(steps=steps), form, offer))
        if answer == "Accepted":
            self._on_accepted(view, due._replace(steps=steps), form, offer, state)
        elif steps.first < 0 and answer and self._ends_offline:
            self._ends_offline = False  # that field is optional, and the schedule ends by itself
        elif steps.first < 0:
            state.car = None  # with no answer it may have arrived
            self._give_up_lending(due.connector, offer, state, answer or "no answer")
        else:
            await self._on_refused(view, due, offer, state, answer)

    def _on_accepted(
        self,
        view: StationView,
        due: DueProfile,
        form: Form,
        offer: ConnectorOffer,
        state: ConnectorState,
    ) -> None:
        self._form_searches[due.is_for_next_car].accepted()
        self.applied.set_trouble(state, due.purpose, None)
        if due.is_for_next_car:
            state.next_car, state.has_default = due.steps, True
        else:
            row = view.present[due.connector]
            if steers_by_default(view, row):
                state.next_car, state.has_default = None, True
                self.applied.set_trouble(state, "next car", None)
            if offer.draw_kw > state.power_kw:
                state.raised = view.now_s, state.power_kw
            state.car = CarProfile(row.number, row.ocpp_id, form, due.steps)
            state.power_kw = offer.draw_kw
            state.zeroed, soonest_s = None, time.monotonic() + READ_BACK_AFTER_S
            state.read_back_s = max(soonest_s, state.last_read_s + READ_BACK_EVERY_S)
        self._report_fallback(due.connector, form, offer, state)

    def _report_fallback(
        self, connector: int, form: Form, offer: ConnectorOffer, state: ConnectorState
    ) -> None:
        """Report the limit that remains with the service gone, if it is below the planned one."""
        last, car = state.next_car, state.car
        # The default profile is in force in the end, unless the car's own never expires.
        if car and not (state.next_car and car.form.single_period):
            last, form = car.steps, car.form
        permanent_kw = profiles.power_kw(last.then, offer.wiring, form) if last else 0
        is_short = last is not None and permanent_kw < offer.share_kw - READ_BACK_SLACK_KW
        self.applied.report_fact(
            f"fallback_kw_{connector}", round(permanent_kw, 2) if is_short else None
        )

    async def _on_refused(
        self,
        view: StationView,
        due: DueProfile,
        offer: ConnectorOffer,
        state: ConnectorState,
        answer: str | None,
    ) -> None:
        """Try another form, or else retry later. A car with no profile counts at full power."""
        forms = profiles.forms(view.quirks, self.allowed_units)
        if answer and self._form_searches[due.is_for_next_car].refused(forms):
            return  # another form may be accepted
        state.refused_offer = offer
        state.retry_s = time.monotonic() + (RETRY_S if answer else 0)
        self.applied.set_trouble(state, due.purpose, answer or "no answer")
        if due.connector in view.present and not (state.has_default or state.car):
            await self.applied.record_power(
                due.connector, offer.wiring.max_kw, offer.wiring.max_kw, EXPIRED_S
            )
            if not state.is_unlimited:
                state.is_unlimited = True
                self._batcher.enqueue(self._station_id, [Refused()], is_urgent=True)
