"""From what a driver said, the defaults and the past, to the event that a decision takes."""

from datetime import datetime, time, timedelta
from itertools import compress
from typing import TypeVar

from msgspec import structs

from app.control.limits.wiring import wiring_of
from app.forecast.visits import Past, estimate
from app.model.events import MAY_BE_UNSTATED, Arrival, Edit
from app.model.history import Visit
from app.model.requests import ArrivalRequest
from app.model.results import SHORT_KWH, Reason, Session
from app.model.site import Driver, Site

T = TypeVar("T")
REPLUG_S = 600


def arrival_of(
    site: Site, session_id: str, request: ArrivalRequest, driver: Driver, past: Past, now_s: float
) -> Arrival:
    stated_kwh = _stated_kwh(site, request)
    usual_time = _first(driver.default_departure, site.default_departure)
    usual_s = None if usual_time is None else _next_s(site, usual_time, now_s)
    departure_s = _first(request.departure_s, usual_s)
    stay_h = None if departure_s is None else (departure_s - now_s) / 3600
    is_unstated = [said is None for said in (request.departure_s, stated_kwh, request.max_power_kw)]
    return Arrival(
        session_id=session_id,
        charger_id=request.charger_id,
        departure_s=departure_s,
        energy_kwh=_first(stated_kwh, driver.default_energy_kwh, site.default_energy_kwh),
        max_power_kw=request.max_power_kw or _rated_kw(site, request),
        min_power_kw=request.min_power_kw,
        never_pause=request.never_pause or (driver.never_pause and not request.may_pause),
        charge_now=request.charge_now,
        first_kwh=_first(request.first_kwh, driver.first_kwh, site.first_kwh) or 0,
        priority=_first(request.priority, driver.priority, site.priority) or 0,
        unstated=tuple(compress(MAY_BE_UNSTATED, is_unstated)),
        estimate=estimate(site.timezone, past, now_s, stay_h, stated_kwh),
    )


def after_last_visit(
    request: ArrivalRequest, last: Session, now_s: float
) -> tuple[ArrivalRequest, float]:
    """Return the request with what carries over from the driver's last session, and its energy.

    `never_pause` always does. The rest does if the plug was only pushed in again, or moved.
    """
    request = structs.replace(
        request, never_pause=request.never_pause or (last.never_pause and not request.may_pause)
    )
    if now_s > (last.closed_s or now_s) + REPLUG_S:
        return request, 0
    has_departure = "departure" not in last.estimated and last.departure_s > now_s
    has_energy = "energy_kwh" not in last.estimated and request.battery_kwh is None
    left_kwh = last.energy_kwh - last.delivered_kwh
    carried = structs.replace(
        request,
        departure_s=_first(request.departure_s, last.departure_s if has_departure else None),
        energy_kwh=_first(
            request.energy_kwh, left_kwh if has_energy and left_kwh > SHORT_KWH else None
        ),
        first_kwh=_first(request.first_kwh, max(last.first_kwh - last.delivered_kwh, 0)),
        priority=_first(request.priority, last.priority),
        charge_now=request.charge_now or last.charge_now,
    )
    return carried, last.delivered_kwh + last.earlier_kwh


def with_estimate(site: Site, edit: Edit, session: Session, is_capped: bool, past: Past) -> Edit:
    """The estimate is made anew, for what the driver will have stated after the edit."""
    has_departure = "departure" not in session.estimated
    departure_s = _first(edit.departure_s, session.departure_s if has_departure else None)
    stay_h = None if departure_s is None else (departure_s - session.arrival_s) / 3600
    energy_kwh = _first(edit.energy_kwh, session.energy_kwh if is_capped else None)
    new = estimate(site.timezone, past, session.arrival_s, stay_h, energy_kwh)
    return structs.replace(edit, estimate=new)


def visit_of(session: Session, driver_id: str | None) -> Visit | None:
    """None for a closed session that teaches nothing, since nobody knows when its car left."""
    has_departure, has_left = "departure" not in session.estimated, session.closed_by == "departure"
    end_s = session.closed_s or session.departure_s
    end_s = end_s if has_left else min(end_s, session.departure_s)
    if not (has_left or has_departure) or not session.delivered_kwh or end_s <= session.arrival_s:
        return None
    return Visit(
        charger_id=session.charger_id,
        driver_id=driver_id,
        arrival_s=session.arrival_s,
        stay_h=(end_s - session.arrival_s) / 3600,
        energy_kwh=session.delivered_kwh,
        was_full=session.reason not in (Reason.LEFT, Reason.LEFT_SHORT),
        stated_stay_h=(session.departure_s - session.arrival_s) / 3600 if has_departure else None,
        stated_energy_kwh=None if "energy_kwh" in session.estimated else session.energy_kwh or None,
    )


def _first(*choices: T | None) -> T | None:
    return next((choice for choice in choices if choice is not None), None)


def _stated_kwh(site: Site, request: ArrivalRequest) -> float | None:
    if request.battery_kwh is None:
        return request.energy_kwh
    target = 100 if request.target_soc_percent is None else request.target_soc_percent
    share = max(0, target - (request.soc_percent or 0)) / 100
    return share * request.battery_kwh / site.efficiency


def _rated_kw(site: Site, request: ArrivalRequest) -> float:
    charger = wiring_of(site).charger(request.charger_id)
    rated_kw = charger.kw_per_a * charger.max_current_a if charger else site.default_max_power_kw
    return max(rated_kw, request.min_power_kw)


def _next_s(site: Site, clock: time, now_s: float) -> float:
    today = datetime.fromtimestamp(now_s, site.zone).date()
    times = (datetime.combine(today + timedelta(days), clock, site.zone) for days in range(3))
    return next(moment.timestamp() for moment in times if moment.timestamp() > now_s)
