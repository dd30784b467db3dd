"""Which cars will be ready, which will not, and which are missing."""

from typing import Literal, NamedTuple

from app.control import readout
from app.model.charging.bookings import LATE_S, Booked
from app.model.charging.car_states import CarState
from app.model.events import Booking
from app.model.results import SHORT_KWH, Reason, Session
from app.service.context import Service
from app.service.errors import no_site
from app.service.live import present
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import bookings, sessions
from app.store.postgres.queries.site import sites

AHEAD_S = 7 * 86_400
Readiness = Literal["missing", "not_ready", "not_known", "will_be_ready", "ready", "expected"]
_CANNOT_CHARGE = CarState.FAULTED, CarState.OFFLINE, CarState.STOPPED_SHORT


class Vehicle(NamedTuple):
    readiness: Readiness
    booking_id: str | None
    charger_id: str | None
    driver_id: str | None
    arrival_s: float
    departure_s: float
    energy_kwh: float
    session: Session | None = None


def of_site(service: Service, site_id: str) -> list[Vehicle]:
    """Return the cars that have a departure, and each booking's next stay, by departure."""
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        now_s, cars = (
            service.clock.now_s(conn),
            readout.sessions(present.checkpoint_of(service, row)),
        )
        booked = bookings.in_force(conn, site_id, now_s, now_s + AHEAD_S, only_named=True)
        driver_of = sessions.drivers_of(conn, site_id, [car.session_id for car in cars])
    booking_of = {own.session_id: own.id for own in booked}
    found = [
        _present(car, booking_of.get(car.session_id), driver_of.get(car.session_id))
        for car in cars
        if "departure" not in car.estimated
    ]
    for own in booked:
        stays = (s for s in own.stays(row.site.zone, now_s, now_s + AHEAD_S) if not own.is_taken(s))
        if own.session_id not in driver_of and (stay := next(stays, None)):
            found.append(_awaited(own, stay, now_s))
    return sorted(found, key=lambda vehicle: (vehicle.departure_s, vehicle.charger_id or ""))


def _present(car: Session, booking_id: str | None, driver_id: str | None) -> Vehicle:
    stay = car.arrival_s, car.departure_s, car.energy_kwh
    return Vehicle(_readiness(car), booking_id, car.charger_id, driver_id, *stay, car)


def _readiness(car: Session) -> Readiness:
    if "energy_kwh" not in car.estimated and car.delivered_kwh > car.energy_kwh - SHORT_KWH:
        return "ready"
    if car.state in _CANNOT_CHARGE and car.reason != Reason.CHARGED:
        return "not_ready"
    if car.reason in (Reason.CHARGED, Reason.CAR_FULL):
        return "ready"
    if "energy_kwh" in car.estimated:
        return "not_known"
    is_fully_promised = car.promised_kwh - car.at_risk_kwh > car.energy_kwh - SHORT_KWH
    return "will_be_ready" if is_fully_promised and car.reason != Reason.OVERDUE else "not_ready"


def _awaited(own: Booked, stay: Booking, now_s: float) -> Vehicle:
    readiness: Readiness = "missing" if now_s > stay.arrival_s + LATE_S else "expected"
    wanted = stay.arrival_s, stay.departure_s, stay.energy_kwh
    return Vehicle(readiness, own.id, own.charger_id, own.driver_id, *wanted)
