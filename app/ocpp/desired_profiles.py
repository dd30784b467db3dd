"""The profiles that a connector should have, given the site's decision and the station's state."""

import math
from typing import NamedTuple

from app.model.charging.polls import ConnectorOffer
from app.model.ocpp.stations import Quirks
from app.ocpp.wire import profiles
from app.ocpp.wire.profiles import Form, Profile, Steps
from app.ocpp.wire.stamps import StationClock
from app.store.postgres.queries.ocpp.transactions import TransactionRow


class StationView(NamedTuple):
    """A snapshot of a station's state, from which its profiles are chosen."""

    quirks: Quirks
    present: dict[int, TransactionRow]
    """The transactions that have a session, by connector."""
    unstopped: dict[int, TransactionRow]
    """Transactions that seem to be over, though no stop has come. They may go on."""
    connectors: list[int]
    now_s: float
    last_frame_s: float
    clock: StationClock
    caps_kw: dict[int, float]
    """The back end's limits, by connector."""


class DueProfile(NamedTuple):
    """A profile to send. The most urgent sorts first."""

    is_no_cut: bool
    is_for_next_car: bool
    connector: int
    steps: Steps

    @property
    def purpose(self) -> str:
        return "next car" if self.is_for_next_car else "car"


def car_steps(
    offer: ConnectorOffer, form: Form, cap_kw: float, *, is_permanent: bool, lends: bool
) -> Steps:
    """Return the limits for the car that is plugged in.

    A permanent profile has one limit for ever, which must be safe with the connection lost.
    """
    first = profiles.limit(
        offer.power_kw if lends else min(offer.draw_kw, cap_kw), offer.wiring, form
    )
    if is_permanent:
        first = min(first, profiles.limit(offer.share_kw, offer.wiring, form))
        return Steps(first, first, offer.until_s)
    then = profiles.limit(min(offer.fallback_kw, cap_kw), offer.wiring, form)
    # A single period ends, and leaves the default profile in force.
    return Steps(first, 0 if form.single_period else then, offer.until_s)


def next_car_steps(offer: ConnectorOffer, form: Form, cap_kw: float) -> Steps:
    """Return the limits of the default profile: zero during any hold, then the fallback."""
    fallback = profiles.limit(min(offer.share_kw, cap_kw), offer.wiring, form)
    fallback = 0 if form.single_period and offer.hold_s else fallback
    return Steps(0 if offer.hold_s else fallback, fallback, offer.hold_s)


def profile_of(view: StationView, due: DueProfile, form: Form, offer: ConnectorOffer) -> Profile:
    phases, level = offer.wiring.phases, view.quirks.stack_level or 0
    if due.is_for_next_car:
        return profiles.for_next_car(due.connector, due.steps, form, phases, level)
    row = view.present[due.connector]
    ocpp_id = None if steers_by_default(view, row) else row.ocpp_id
    if view.clock.is_unset:
        form = form._replace(kind="Relative")
    elif ocpp_id is None or not row.has_start:  # the next car would restart a relative one
        form = form._replace(kind="Absolute")
    elif form.skew_s and row.start_s < view.clock.skewed_since_s and not view.quirks.kind:
        form = form._replace(kind="Absolute")  # its start was stamped before we could correct it
    start_s = view.now_s if form.kind == "Absolute" else row.start_s
    profile = profiles.for_car(due.connector, due.steps, form, phases, level, ocpp_id, start_s)
    # No sooner than the schedule ends: until then no headroom is kept for the default profile.
    offline_s = math.ceil(due.steps.until_s - view.now_s)
    return profile._replace(offline_s=offline_s) if form.ends_offline else profile


def can_end_discharge(view: StationView, transaction: TransactionRow) -> bool:
    """Return whether a discharge would end on time and with its transaction, without us."""
    is_clock_sound = not (view.clock.is_unset or view.clock.suspected_s)
    return is_clock_sound and not steers_by_default(view, transaction)


def cannot_step_down(view: StationView, form: Form) -> bool:
    """Return whether a default profile is unable to lower its limit at a given time."""
    return form.single_period or view.clock.is_unset


def steers_by_default(view: StationView, transaction: TransactionRow) -> bool:
    """Return whether a car must be limited through the default profile, not its own."""
    return transaction.ocpp_id is None or view.quirks.purpose == "TxDefaultProfile"
