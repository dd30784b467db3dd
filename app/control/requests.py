"""Arrivals and edits, built from what a driver stated, the defaults and past visits."""

from datetime import time
from itertools import compress
from typing import TypeVar

from msgspec import structs

from app.control.limits.wiring import wiring_of
from app.forecast.visits import Past, estimate, within_plan
from app.model.charging.past_sessions import Visit
from app.model.charging.requests import ArrivalRequest
from app.model.drivers.drivers import Driver, ReadyBy, next_line
from app.model.events import MAY_BE_UNSTATED, Arrival, Edit, Target
from app.model.results import SHORT_KWH, Reason, Session
from app.model.site.settings import Site

T = TypeVar("T")
REPLUG_S = 600
"""A car that is plugged in again within this time continues its last session's request."""


def arrival_of(
    site: Site, session_id: str, request: ArrivalRequest, driver: Driver, past: Past, now_s: float
) -> Arrival:
    """Build the arrival event. Each value is the request's, else the driver's, else the site's."""
    stated_kwh = _stated_kwh(site, request)
    plan = _next_plan(site, driver, request.charger_id, now_s)
    departure_s = _first(request.departure_s, plan.next_s(site.zone, now_s) if plan else None)
    usual_kwh = _first(
        plan.energy_kwh if plan else None, driver.default_energy_kwh, site.default_energy_kwh
    )
    percent = _first(request.target_soc_percent, plan.target_soc_percent if plan else None)
    battery_kwh = _first(request.battery_kwh, driver.battery_kwh)
    is_in_percent = stated_kwh is None or request.target_soc_percent is not None
    stay_h = None if departure_s is None else (departure_s - now_s) / 3600
    is_unstated = [said is None for said in (request.departure_s, stated_kwh, request.max_power_kw)]
    expected = estimate(site.timezone, past, now_s, stay_h, stated_kwh)
    if stay_h and request.departure_s is None and driver.ready_by:
        expected = within_plan(site.timezone, past, now_s, stay_h, expected)
    return Arrival(
        session_id=session_id,
        charger_id=request.charger_id,
        departure_s=departure_s,
        energy_kwh=_first(stated_kwh, usual_kwh),
        max_power_kw=request.max_power_kw or _rated_kw(site, request),
        min_power_kw=request.min_power_kw,
        never_pause=request.never_pause or (driver.never_pause and not request.may_pause),
        charge_now=request.charge_now,
        first_kwh=_first(request.first_kwh, driver.first_kwh, site.first_kwh) or 0,
        priority=_first(request.priority, driver.priority, site.priority) or 0,
        unstated=tuple(compress(MAY_BE_UNSTATED, is_unstated)),
        estimate=expected,
        target=Target.of(percent, battery_kwh) if is_in_percent else None,
        max_discharge_kw=request.max_discharge_kw,
        lend_kwh=_first(request.lend_kwh, driver.lend_kwh) or 0,
        solar_only=bool(_first(request.solar_only, driver.solar_only, site.solar_only)),
    )


def _next_plan(site: Site, driver: Driver, charger_id: str, now_s: float) -> ReadyBy | None:
    """Return the next entry of the driver's weekly plan, or else the charger's, or the site's."""

    def daily(clock: time | None) -> tuple[ReadyBy, ...]:
        return () if clock is None else (ReadyBy(time=clock),)

    charger = wiring_of(site).charger(charger_id)
    own = (
        driver.ready_by or daily(driver.default_departure) or (charger.ready_by if charger else ())
    )
    plan = own or site.ready_by or daily(site.default_departure)
    return next_line(plan, site.zone, now_s)


def after_last_visit(
    request: ArrivalRequest, last: Session, now_s: float
) -> tuple[ArrivalRequest, float]:
    """Return the request with what carries over from the last session, and that one's energy.

    `never_pause` always carries over. The other values do if the car was only plugged in again, or
    moved to another charger.
    """
    request = structs.replace(
        request, never_pause=request.never_pause or (last.never_pause and not request.may_pause)
    )
    if now_s > (last.closed_s or now_s) + REPLUG_S:
        return request, 0
    has_departure = "departure" not in last.estimated and last.departure_s > now_s
    has_energy = "energy_kwh" not in last.estimated and request.battery_kwh is None
    gained_kwh = last.delivered_kwh - last.refill_kwh
    left_kwh = last.energy_kwh - gained_kwh
    carried = structs.replace(
        request,
        departure_s=_first(request.departure_s, last.departure_s if has_departure else None),
        energy_kwh=_first(
            request.energy_kwh, left_kwh if has_energy and left_kwh > SHORT_KWH else None
        ),
        first_kwh=_first(request.first_kwh, max(last.first_kwh - last.delivered_kwh, 0)),
        priority=_first(request.priority, last.priority),
        charge_now=request.charge_now or last.charge_now,
        solar_only=_first(request.solar_only, last.solar_only),
        lend_kwh=_first(request.lend_kwh, max(last.lend_kwh + min(gained_kwh, 0), 0)),
    )
    if request.energy_kwh is None and request.battery_kwh is None:
        carried = with_target_of(last, carried)
    return carried, last.delivered_kwh + last.earlier_kwh


def with_target_of(session: Session, request: ArrivalRequest) -> ArrivalRequest:
    """Return the request with the session's target in percent, if it had one."""
    if (target := session.target) is None:
        return request
    return structs.replace(
        request, target_soc_percent=target.soc_percent, battery_kwh=target.battery_kwh
    )


def with_estimate(site: Site, edit: Edit, session: Session, is_capped: bool, past: Past) -> Edit:
    """Return the edit with a new estimate, for what the driver will have stated after it."""
    has_departure = "departure" not in session.estimated
    departure_s = _first(edit.departure_s, session.departure_s if has_departure else None)
    stay_h = None if departure_s is None else (departure_s - session.arrival_s) / 3600
    energy_kwh = _first(edit.energy_kwh, session.energy_kwh if is_capped else None)
    new = estimate(site.timezone, past, session.arrival_s, stay_h, energy_kwh)
    return structs.replace(edit, estimate=new)


def visit_of(session: Session, driver_id: str | None) -> Visit | None:
    """Return a closed session as a visit for the estimates to learn from.

    Return None if it gained no energy, or if nobody knows when its car left.
    """
    has_departure, has_left = "departure" not in session.estimated, session.closed_by == "departure"
    end_s = session.closed_s or session.departure_s
    end_s = end_s if has_left else min(end_s, session.departure_s)
    gained_kwh = session.delivered_kwh - session.refill_kwh
    if not (has_left or has_departure) or gained_kwh <= 0 or end_s <= session.arrival_s:
        return None
    return Visit(
        charger_id=session.charger_id,
        driver_id=driver_id,
        arrival_s=session.arrival_s,
        stay_h=(end_s - session.arrival_s) / 3600,
        energy_kwh=gained_kwh,
        was_full=session.reason not in (Reason.LEFT, Reason.LEFT_SHORT),
        stated_stay_h=(session.departure_s - session.arrival_s) / 3600 if has_departure else None,
        stated_energy_kwh=None if "energy_kwh" in session.estimated else session.energy_kwh or None,
    )


def _first(*choices: T | None) -> T | None:
    """Return the first choice that is not None."""
    return next((choice for choice in choices if choice is not None), None)


def _stated_kwh(site: Site, request: ArrivalRequest) -> float | None:
    """Return the energy that the request states, in kWh or as a state of charge."""
    if request.battery_kwh is None or request.soc_percent is None:
        return request.energy_kwh
    target = 100 if request.target_soc_percent is None else request.target_soc_percent
    share = max(0, target - request.soc_percent) / 100
    return share * request.battery_kwh / site.efficiency


def _rated_kw(site: Site, request: ArrivalRequest) -> float:
    charger = wiring_of(site).charger(request.charger_id)
    rated_kw = charger.kw_per_a * charger.max_current_a if charger else site.default_max_power_kw
    return max(rated_kw, request.min_power_kw)
