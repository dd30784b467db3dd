"""The one safety layer: whatever a policy proposes, limits hold, then promises, then wishes."""

import numpy as np
from msgspec import Struct, structs

from app.control.cars import IDLE_KW
from app.control.reserve import Planner, Reserve
from app.control.sharing import fill, headroom_kw
from app.control.view import Proposal, View
from app.model.arrays import Bools, Floats, Ints
from app.model.results import Reason
from app.model.slots import SLOT_S

PROBE_EVERY_SLOTS = 6
"""How often a full car is offered power even when others want it."""


class Secured(Struct, frozen=True):
    power_kw: Floats
    reason: Ints
    unmet_kwh: Floats
    reserve: Reserve | None
    acted: bool
    """Whether a limit or a promise overruled the proposal."""


def secure(
    view: View, proposal: Proposal, planner: Planner, owed_kwh: Floats, grace_s: float
) -> Secured:
    grid, cars = view.grid, view.cars
    room, order = grid.room[:, 0], view.by_laxity
    usable_kw = grid.round_up(np.maximum(view.need_kwh, cars.remaining_kwh) / view.now_h)
    proposed_kw = _applicable_kw(view, proposal.power_kw, usable_kw)

    is_overdue = cars.departure_s <= view.now_s
    is_on, is_slow = cars.held_kw > IDLE_KW, cars.takes_kw < np.inf
    since_switch_min = (view.now_s - cars.switched_s) / 60
    rests = ~is_on & (cars.last_draw_s > 0) & (since_switch_min < view.site.min_off_minutes)
    stays_on = is_on & _may_not_pause(view, proposed_kw, since_switch_min)
    trickle_kw = grid.trickle_kw
    probe_kw = np.where(cars.takes_kw == 0, trickle_kw, 0.0)
    # The next setpoint may come late and a battery may slow down, so a deadline is met early.
    later_h = np.maximum(planner.stay_h - planner.now_h - (grace_s + view.taper_s) / 3600, 0)
    has_margin = (grace_s + view.taper_s > 0) | is_slow
    due_kw = grid.round_up((owed_kwh - grid.max_kw * later_h) / view.now_h) * has_margin

    # Wishes in order of precedence. The later ones stay under the policy's demand cap too.
    firm = (
        np.minimum(due_kw, usable_kw) * ~is_overdue,
        np.minimum(trickle_kw, usable_kw) * stays_on,
        usable_kw * cars.charge_now,
        probe_kw * (view.slot % PROBE_EVERY_SLOTS == 0),
    )
    capped, capped_room = grid, room
    if proposal.cap_kw < np.inf:
        capped = structs.replace(grid, draw=np.vstack([grid.draw, np.ones(len(cars))]))
        capped_room = np.append(room, proposal.cap_kw + 1e-6)

    def grant(power_kw: Floats) -> Floats:
        for want_kw in firm:
            if want_kw.any():
                power_kw = fill(grid, power_kw, want_kw, order, room)
        power_kw = fill(capped, power_kw, proposed_kw * ~rests, order, capped_room)
        for want_kw in (usable_kw * is_overdue, probe_kw):
            if want_kw.any():
                power_kw = fill(grid, power_kw, want_kw, order, room)
        return power_kw

    wished_kw = power_kw = grant(np.zeros(len(cars)))
    attempt = planner.after(owed_kwh, power_kw)
    if not attempt.is_whole:
        attempt = planner.sparing(owed_kwh)
        if not attempt.is_whole and is_slow.any():  # a slow car must not cost others their promise
            attempt = planner.sparing(owed_kwh * ~is_slow)
        power_kw = grant(attempt.floor_kw)
    is_forced = power_kw > wished_kw + 1e-3
    is_cut = (grid.draw @ proposal.power_kw > room + 1e-3).any()

    reason = np.full(len(cars), int(Reason.WAITING_FOR_PRICE))
    is_charging = power_kw > 0
    for applies, why in (
        (_is_crowded_out(view, power_kw), Reason.WAITING_FOR_ROOM),
        (rests, Reason.RESTING),
        (is_charging, Reason.CHEAP),
        (stays_on & is_charging & (proposed_kw == 0), Reason.NOT_PAUSING),
        (is_charging & (is_forced | (view.latest_start_s <= view.now_s + SLOT_S)), Reason.DEADLINE),
        (is_charging & cars.charge_now, Reason.CHARGE_NOW),
        (is_charging & is_overdue, Reason.OVERDUE),
        (is_charging & (cars.takes_kw < power_kw), Reason.CAR_TAPERING),
        (cars.remaining_kwh == 0, Reason.CHARGED),
        (cars.takes_kw == 0, Reason.CAR_FULL),
    ):
        reason[applies] = why
    unmet_kwh = attempt.unmet_kwh + np.maximum(owed_kwh - planner.reach_kwh, 0) * ~is_slow
    return Secured(power_kw, reason, unmet_kwh, attempt.reserve, bool(is_forced.any() or is_cut))


def _applicable_kw(view: View, power_kw: Floats, usable_kw: Floats) -> Floats:
    """The nearest power that each charger can apply."""
    grid = view.grid
    power_kw = np.where(power_kw > 1e-5, power_kw, 0.0)
    if grid.is_stepped:
        down_kw, up_kw = grid.round_down(power_kw), grid.round_up(power_kw)
        finishes = power_kw >= view.most_kw - 1e-6
        power_kw = np.where(finishes | (up_kw - power_kw <= power_kw - down_kw), up_kw, down_kw)
    return np.minimum(power_kw, usable_kw)


def _may_not_pause(view: View, proposed_kw: Floats, on_for_min: Floats) -> Bools:
    site, cars = view.site, view.cars
    barred: Bools = cars.never_pause | (on_for_min < site.min_on_minutes)
    if site.max_pauses is not None:
        barred |= cars.pauses >= site.max_pauses
    if view.grid.is_stepped:  # to make room, throttle before pausing
        barred |= (view.grid.min_kw > 0) & _is_crowded_out(view, proposed_kw)
    return barred


def _is_crowded_out(view: View, power_kw: Floats) -> Bools:
    grid = view.grid
    if not grid.rows:
        return np.zeros(len(power_kw), bool)
    left = grid.room[:, 0] - grid.draw @ power_kw
    return headroom_kw(grid.draw, left) < np.maximum(grid.min_kw, IDLE_KW)
