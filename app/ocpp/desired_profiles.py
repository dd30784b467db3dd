"""The profiles that a connector should have, given the site's decision and the station's state."""

import math
from typing import NamedTuple

from app.model.charging.polls import ConnectorOffer
from app.model.ocpp.stations import Quirks
from app.ocpp.wire import profiles
from app.ocpp.wire.profiles import Form, Profile, Steps
from app.ocpp.wire.stamps import StationClock
from app.store.postgres.queries.ocpp.transactions import TransactionRow


class View(NamedTuple):
    """What steering is told of its station."""

    quirks: Quirks
    present: dict[int, TransactionRow]
    unstopped: dict[int, TransactionRow]
    """Transactions that seem to be over, though no stop has come. They may go on."""
    connectors: list[int]
    now_s: float
    heard_s: float
    clock: StationClock
    caps_kw: dict[int, float]
    """The back end's limits, by connector."""


class Due(NamedTuple):
    """A profile to send. The most urgent sorts first."""

    is_no_cut: bool
    is_for_next_car: bool
    connector: int
    steps: Steps

    @property
    def purpose(self) -> str:
        return "next car" if self.is_for_next_car else "car"


def car_steps(
    offer: ConnectorOffer, form: Form, cap_kw: float, *, is_lasting: bool, lends: bool
) -> Steps:
    """A lasting profile has one limit for ever, so that must be safe with the link lost."""
    first = profiles.limit(
        offer.power_kw if lends else min(offer.draw_kw, cap_kw), offer.wiring, form
    )
    if is_lasting:
        first = min(first, profiles.limit(offer.share_kw, offer.wiring, form))
        return Steps(first, first, offer.until_s)
    then = profiles.limit(min(offer.fallback_kw, cap_kw), offer.wiring, form)
    # A single period ends, and leaves the default profile in force.
    return Steps(first, 0 if form.single_period else then, offer.until_s)


def next_car_steps(offer: ConnectorOffer, form: Form, cap_kw: float) -> Steps:
    share = profiles.limit(min(offer.share_kw, cap_kw), offer.wiring, form)
    share = 0 if form.single_period and offer.hold_s else share
    return Steps(0 if offer.hold_s else share, share, offer.hold_s)


def profile_of(view: View, job: Due, form: Form, offer: ConnectorOffer) -> Profile:
    phases, level = offer.wiring.phases, view.quirks.stack_level or 0
    if job.is_for_next_car:
        return profiles.for_next_car(job.connector, job.steps, form, phases, level)
    row = view.present[job.connector]
    ocpp_id = None if steers_by_default(view, row) else row.ocpp_id
    if view.clock.is_unset:
        form = form._replace(kind="Relative")
    elif ocpp_id is None or not row.has_start:  # the next car would start it anew
        form = form._replace(kind="Absolute")
    elif form.skew_s and row.start_s < view.clock.skewed_since_s and not view.quirks.kind:
        form = form._replace(kind="Absolute")  # its start was stamped before we could correct it
    start_s = view.now_s if form.kind == "Absolute" else row.start_s
    profile = profiles.for_car(job.connector, job.steps, form, phases, level, ocpp_id, start_s)
    # No sooner than the schedule ends: the default's share would come before its room is kept.
    offline_s = math.ceil(job.steps.until_s - view.now_s)
    return profile._replace(offline_s=offline_s) if form.ends_offline else profile


def can_end_discharge(view: View, transaction: TransactionRow) -> bool:
    """Whether a discharge would end on time, and with its transaction, with no word from us."""
    is_clock_sound = not (view.clock.is_unset or view.clock.suspected_s)
    return is_clock_sound and not steers_by_default(view, transaction)


def is_timeless(view: View, form: Form) -> bool:
    """Whether a default profile cannot step down at a given time."""
    return form.single_period or view.clock.is_unset


def steers_by_default(view: View, transaction: TransactionRow) -> bool:
    return transaction.ocpp_id is None or view.quirks.purpose == "TxDefaultProfile"
