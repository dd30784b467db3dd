"""Regulates the batteries from second to second, to keep the site's import in the plan's band.

Cars come first. A battery charges only in the headroom that they leave, and keeps discharging for
as long as they may be using its power.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.control.limits.batteries import is_connection, on_rows
from app.control.limits.building import Meters, other_loads
from app.control.limits.limits import Limits
from app.control.limits.wiring import Row
from app.control.regulator.timing import Timing
from app.control.state.batteries import BatteryPlan, BatteryState, States
from app.control.state.checkpoint import VALID_PAST_SLOT_S
from app.model.arrays import Floats
from app.model.events import BatteryReading
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.model.slots import SLOT_H, SLOT_S

DEAD_BAND_SHARE = 0.01
"""A setpoint change below this share of the battery's rating is sent only to keep a limit."""
BOOST_H = (SLOT_S + VALID_PAST_SLOT_S) / 3600
"""Cars may use a discharge only if the battery can sustain it until their setpoints expire."""


class Known(NamedTuple):
    """A battery whose reading is fresh."""

    place: int
    battery: Battery
    state: BatteryState
    takes_setpoints: bool


def known(site: Site, states: States, now_s: float) -> Iterator[Known]:
    for place, battery in enumerate(site.batteries):
        if (state := states.get(battery.id)) and now_s < state.stale_s(site):
            yield Known(place, battery, state, state.takes_setpoints(site, battery, now_s))


def in_use(site: Site, states: States, now_s: float) -> dict[str, bool]:
    """Return, for each battery with a fresh reading, whether it takes setpoints."""
    return {each.battery.id: each.takes_setpoints for each in known(site, states, now_s)}


def moved_to(site: Site, states: States, now_s: float) -> States:
    """Return the states at a later time, without those of batteries that were removed."""
    return {
        battery.id: state.moved_to(site, battery, max(now_s, state.at_s))
        for battery in site.batteries
        if (state := states.get(battery.id))
    }


def observe(site: Site, states: States, reading: BatteryReading, timing: Timing) -> States:
    """Return the states with this reading, unless a newer one is known."""
    battery, last = site.battery(reading.battery_id), states.get(reading.battery_id)
    if battery is None or (last and (reading.is_start or reading.at_s < last.read_s)):
        return states
    state = last or BatteryState(reading.at_s, reading.stored_kwh)
    state = state.moved_to(site, battery, max(reading.at_s, state.at_s))
    return states | {battery.id: state.after_reading(battery, reading, timing.cut_s)}


def power_range_kw(site: Site, states: States, now_s: float) -> Floats:
    """Return rows of each battery's lowest, likely and highest power; zero if it is unknown."""
    table = np.zeros((3, len(site.batteries)))
    for place, _, state, _ in known(site, states, now_s):
        low_kw, high_kw = state.range_kw(now_s)
        table[:, place] = low_kw, state.power_kw, high_kw
    return table


def load_beside_cars(
    site: Site,
    rows: tuple[Row, ...],
    states: States,
    plan: BatteryPlan | None,
    timing: Timing,
    now_s: float,
) -> Floats:
    """Return the batteries' load on each limit row, to be subtracted from the cars' headroom.

    That is any charging that cannot be cut, less the planned discharge that has been measured.
    """
    uncut_kw, boost_kw = np.zeros(len(site.batteries)), 0.0
    for place, battery, state, takes_setpoints in known(site, states, now_s):
        is_off = state.off_since_s is not None and now_s >= state.off_since_s + timing.cut_s
        if is_off or not takes_setpoints:
            uncut_kw[place] = max(state.power_kw - max(state.setpoint_kw, 0), 0)
        if takes_setpoints and plan:
            measured_kw = state.power_kw if state.is_simulated else state.measured_kw or 0
            lasting_kw = state.usable_kwh(battery) / BOOST_H
            boost_kw += max(min(-measured_kw, -plan.target_kw[place], lasting_kw), 0)
    load: Floats = on_rows(site, rows) @ uncut_kw - boost_kw * is_connection(rows)
    return load


def headroom(site: Site, limits: Limits, meters: Meters, cars_kw: Floats, now_s: float) -> Floats:
    """Return what the building and the cars leave of each limit row; negative for an overload."""
    others = other_loads(site, limits.rows, meters, now_s, 1)
    building = np.array([other.expected[0] if other else 0 for other in others])
    left: Floats = limits.limit[:, 0] - building - limits.draw @ cars_kw
    return left


def follow(
    site: Site,
    plan: BatteryPlan,
    states: States,
    other_kw: float | None,
    limits: Limits,
    left: Floats,
    timing: Timing,
    now_s: float,
) -> States:
    """Return the states with their new setpoints.

    `other_kw` is the site's import without the batteries, and `left` is as `headroom` gives it.
    While the import is not known, the batteries are idle.
    """
    states = moved_to(site, states, now_s)
    setpoints_kw = dict.fromkeys(states, 0.0)
    if other_kw is not None:
        batteries = list(known(site, states, now_s))
        setpoints_kw |= _setpoints_kw(site, plan, batteries, other_kw, limits, left, timing)
    return {name: s.after_setpoint(setpoints_kw[name], timing.cut_s) for name, s in states.items()}


def _setpoints_kw(
    site: Site,
    plan: BatteryPlan,
    batteries: list[Known],
    other_kw: float,
    limits: Limits,
    left: Floats,
    timing: Timing,
) -> dict[str, float]:
    draw, setpoints_kw = on_rows(site, limits.rows), {}
    # A fuse carries as much in either direction.
    span = limits.limit[:, 0] + [row.limit for row in limits.rows]
    for place, _, state, takes_setpoints in batteries:
        if not takes_setpoints:
            other_kw, left = (
                other_kw + state.power_kw,
                left - draw[:, place] * max(state.power_kw, 0),
            )
    controlled = [each for each in batteries if each.takes_setpoints]
    for (place, battery, state, _), want_kw in zip(
        controlled, _wanted_kw(plan, controlled, other_kw), strict=True
    ):
        own, is_on = draw[:, place], draw[:, place] > 0
        out_kw, in_kw = _max_power_kw(battery, state)
        high_kw = min(in_kw, (left[is_on] / own[is_on]).min(initial=np.inf))
        if not battery.charges_from_grid:
            high_kw = min(high_kw, max(-other_kw, 0))
        reverse_kw = ((span - left)[is_on] / own[is_on]).min(initial=np.inf)
        low_kw = -max(min(out_kw, reverse_kw, other_kw + site.storage_export_kw), 0)
        band_kw = DEAD_BAND_SHARE * max(battery.max_charge_kw, battery.max_discharge_kw)
        if timing.cut_s and want_kw and abs(want_kw - state.setpoint_kw) < band_kw:
            want_kw = state.setpoint_kw
        power_kw = float(np.trunc(max(min(want_kw, high_kw), low_kw) * 1e6) / 1e6) + 0.0
        setpoints_kw[battery.id] = power_kw
        other_kw, left = other_kw + power_kw, left - own * power_kw
    return setpoints_kw


def _max_power_kw(battery: Battery, state: BatteryState) -> tuple[float, float]:
    """Return the highest discharge and charge that the battery can sustain for a whole slot."""
    return (
        min(battery.max_discharge_kw, state.usable_kwh(battery) / SLOT_H),
        min(battery.max_charge_kw, state.space_kwh(battery) / SLOT_H),
    )


def _wanted_kw(plan: BatteryPlan, batteries: list[Known], other_kw: float) -> list[float]:
    """Divide the total power that keeps the import in its band among the batteries.

    It goes first in proportion to their targets, and beyond those to what each can still do.
    """
    target_kw = plan.target_kw[[each.place for each in batteries]]
    total_kw = min(max(target_kw.sum(), plan.lowest_kw - other_kw), plan.highest_kw - other_kw)
    available_kw = np.array(
        [_max_power_kw(each.battery, each.state)[int(total_kw > 0)] for each in batteries]
    )
    sign, wanted_kw = np.sign(total_kw), np.zeros(len(batteries))
    for max_kw in (np.clip(sign * target_kw, 0, available_kw), available_kw):
        more_kw = max_kw - wanted_kw
        wanted_kw += more_kw * min((abs(total_kw) - wanted_kw.sum()) / max(more_kw.sum(), 1e-9), 1)
    signed_kw: list[float] = (sign * wanted_kw).tolist()
    return signed_kw
