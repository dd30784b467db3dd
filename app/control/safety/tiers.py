"""Shares out the headroom: the power that the limits leave for cars.

Each car starts at what its promise needs now. Each of `TIERS` then raises the cars that it is for,
within the headroom that the earlier tiers left. The last tier that raised a car gives its reason,
unless `explain` in `app/control/safety/reasons.py` finds a more pressing one, such as a fault.

To add a tier, which then applies under every policy:

1. Put a `Tier` at its place in `TIERS`, and a row at the same place in `docs/algorithm.md`. Most
   ask for `r.usable_kw` times a mask of cars, as "charge now" does. `r.cars.asked` is what the
   drivers asked for, and `r.cars.done` what the cars have had. Leave out `r.must_stay_off`, unless
   the tier may cut a car's minimum off time short.
2. If it overrides the price for more than a moment, add its energy to `immediate_kwh` in
   `app/control/planning/situation.py`. Otherwise neither the policy nor the plan that people see
   expects that load.
3. For a new reason, add the next number to `Reason` in `app/model/results.py`, and its sentence to
   `REASON_TEXT` there. The API, the console and MQTT show that sentence.
4. The driver's page is translated, so it has its own sentences. Add a key to `WHY` in
   `app/console/drive.js`, and its text to each file in `app/console/words/`.
5. Test it with `Rig`, as `tests/control/safety/test_priority.py` does.

`tests/test_recipes.py` checks steps 3 and 4.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import structs

from app.control.limits.sharing import evenly, fill, is_crowded_out
from app.control.safety import taper
from app.control.safety.requests import Requests
from app.model.arrays import Floats, Ints, any_of
from app.model.results import Reason

TURN_KWH = 3
"""When not all cars can have their minimum, one is paused for a car that had this much less."""
REPEAT_SHARE = 0.03
"""Two offers that differ by less than this share count as the same."""

Granted = Mapping[str, Floats]
"""The power after each tier so far, by the tier's name."""


def _by_rank(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Serve the cars by priority, and then the one that can least wait first."""
    return fill(r.limits, power_kw, want_kw, r.situation.by_laxity, r.limits.headroom[:, 0])


def _slowest_first(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Serve the cars by priority, and then those that are slowing down first."""
    order = taper.finishing_order(r.situation, r.owed_kwh)
    return fill(r.limits, power_kw, want_kw, order, r.limits.headroom[:, 0])


def _as_checks(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Serve checks (offers to cars that have stopped), the longest without an offer first."""
    order = r.cars.condition.refused_s.argsort(kind="stable")
    return fill(r.check_limits, power_kw, want_kw, order, r.limits.headroom[:, 0])


def _beside_charging_cars(
    r: Requests, power_kw: Floats, want_kw: Floats, granted: Granted
) -> Floats:
    """Serve checks, but keep the minimum power of each car that charges or is about to."""
    charges = r.is_running | r.situation.is_unknown | (r.proposed_kw > 0)
    kept_kw = np.maximum(power_kw, np.minimum(r.limits.trickle_kw, r.usable_kw) * charges)
    return np.where(want_kw > 0, _as_checks(r, kept_kw, want_kw, granted), power_kw)


def _under_the_peak(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Keep the proposal under the planned peak, which rounding to whole amps could pass."""
    total_kw = r.proposal.peak_kw + r.proposal.storage_kw - r.situation.building_kw[0]
    return _up_to_total(r, power_kw, want_kw, total_kw)


def _from_surplus(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Serve the cars from the building's solar surplus alone."""
    return _up_to_total(r, power_kw, want_kw, -r.situation.building_kw[0])


def _up_to_total(r: Requests, power_kw: Floats, want_kw: Floats, total_kw: float) -> Floats:
    """Serve the cars by rank, until together they have `total_kw`."""
    limits, headroom = r.limits, r.limits.headroom[:, 0]
    if total_kw < np.inf:
        limits = structs.replace(limits, draw=np.vstack([limits.draw, np.ones(len(power_kw))]))
        headroom = np.append(headroom, total_kw + 1e-6 if total_kw > 0 else 0)
    return fill(limits, power_kw, want_kw, r.situation.by_laxity, headroom)


def _in_turns(r: Requests, power_kw: Floats, want_kw: Floats, granted: Granted) -> Floats:
    """Where headroom is scarce, pool what these cars got after the checks, and split it evenly."""
    cars, limits, headroom = r.cars, r.limits, r.limits.headroom[:, 0]
    takes_turns = (want_kw > 0) & is_crowded_out(limits, power_kw)
    # As of the slot's start, so that turns change with the tick and not with each revision.
    had_kwh = cars.asked.earlier_kwh + cars.done.slot_start_kwh
    order = (had_kwh - TURN_KWH * r.is_running).argsort(kind="stable")
    power_kw = np.where(takes_turns, granted["check"], power_kw)
    for priority in np.unique(cars.asked.priority[takes_turns])[::-1]:
        own_kw = want_kw * (takes_turns & (cars.asked.priority == priority))
        power_kw = evenly(limits, power_kw, own_kw, order, headroom)
        power_kw = fill(limits, power_kw, own_kw, order, headroom)  # what whole steps left over
    return power_kw


def _above_ceilings(r: Requests, power_kw: Floats, want_kw: Floats, _: Granted) -> Floats:
    """Offer slow cars more than they have been seen to take, to learn whether they take it."""
    limits, response = r.limits, r.cars.response
    want_kw = want_kw * ((power_kw >= limits.max_kw - 1e-6) & (power_kw > 0))
    wider = structs.replace(limits, max_kw=limits.spare_kw)
    lifted_kw = fill(wider, power_kw, want_kw, r.situation.by_laxity, limits.headroom[:, 0])
    # The same partial offer again would never show whether the car follows it.
    is_repeat = np.isclose(lifted_kw, response.last_offer_kw, rtol=REPEAT_SHARE)
    shows_nothing = is_repeat & (response.best_share == 0) & (lifted_kw < want_kw - 1e-6)
    return np.where(shows_nothing, power_kw, lifted_kw)


def _slow_finish_kw(r: Requests) -> Floats:
    """Return full power for cars that may slow down near the end, if headroom is scarce."""
    if not (r.situation.is_short_of_headroom and any_of(r.situation.may_be_metered)):
        return r.nothing_kw
    return r.usable_kw * (taper.may_taper(r.situation, r.owed_kwh) & ~r.situation.is_overdue)


def _above_ceiling_kw(r: Requests) -> Floats:
    """Return the higher offer for each car that still draws, but less than it could be offered."""
    spare_kw = r.limits.spare_kw
    return np.where((spare_kw > r.limits.max_kw) & (r.cars.response.takes_kw > 0), spare_kw, 0)


class Tier(NamedTuple):
    """One purpose for which cars are given power."""

    name: str
    reason: Reason | None
    """What a car that this tier raises is told. None leaves it the reason that it has."""
    want_kw: Callable[[Requests], Floats]
    """Returns the total power that each car should have; zero for a car that the tier is not for.
    """
    allocate: Callable[[Requests, Floats, Floats, Granted], Floats] = _by_rank
    """Takes the power so far and `want_kw`, and returns each car's new power, within the limits.
    The default serves by priority, and then the car that can least wait."""


TIERS = (
    Tier("slow finish", Reason.DEADLINE, _slow_finish_kw, _slowest_first),
    Tier("deadline", Reason.DEADLINE, lambda r: r.due_kw),
    Tier("keep awake", Reason.NOT_PAUSING, lambda r: r.keep_awake_kw),
    Tier("charge now", Reason.CHARGE_NOW, lambda r: r.usable_kw * r.cars.asked.charge_now),
    Tier("first kWh", Reason.FIRST_KWH, lambda r: r.first_kw),
    Tier("overdue check", None, lambda r: r.overdue_check_kw, _as_checks),
    Tier("check", None, lambda r: r.urgent_check_kw, _beside_charging_cars),
    Tier(
        "unknown",
        Reason.NOT_KNOWN,
        lambda r: r.usable_kw * (r.situation.is_unknown & ~r.must_stay_off),
    ),
    Tier("solar", Reason.SOLAR, lambda r: r.solar_kw, _from_surplus),
    Tier("plan", Reason.CHEAP, lambda r: r.proposed_kw * ~r.must_stay_off, _under_the_peak),
    Tier("trial", Reason.TRIAL, lambda r: r.trial_kw),
    Tier(
        "scarce",
        Reason.AT_ONCE,
        lambda r: r.usable_kw * (r.situation.is_short_of_headroom & ~r.must_stay_off),
    ),
    Tier("overdue", Reason.OVERDUE, lambda r: r.usable_kw * r.situation.is_overdue),
    Tier(
        "turns",
        None,
        lambda r: r.usable_kw * ~(r.cars.asked.is_capped | r.must_stay_off),
        _in_turns,
    ),
    Tier("spare check", None, lambda r: r.check_kw, _as_checks),
    Tier("warming", Reason.WARMING, lambda r: r.usable_kw * r.cars.was_full),
    Tier("spare", None, _above_ceiling_kw, _above_ceilings),
)


def grant(requests: Requests, floor_kw: Floats) -> tuple[Floats, Ints]:
    """Return each car's power and reason. `floor_kw` is what the promises need."""
    power_kw, granted = floor_kw, dict[str, Floats]()
    reason = np.where(requests.situation.is_unknown, int(Reason.NOT_KNOWN), int(Reason.AT_ONCE))
    reason[floor_kw > 0] = int(Reason.DEADLINE)
    for tier in TIERS:
        if np.count_nonzero(want_kw := tier.want_kw(requests)):
            before_kw, power_kw = power_kw, tier.allocate(requests, power_kw, want_kw, granted)
            if tier.reason is not None:
                reason[power_kw > before_kw + 1e-6] = int(tier.reason)
        granted[tier.name] = power_kw
    return power_kw, reason
