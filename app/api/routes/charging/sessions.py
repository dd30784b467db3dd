"""Arrivals, departures and sessions."""

import math
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from fastapi import APIRouter, Depends, Query, Response
from msgspec import structs
from pydantic import model_validator

from app.api.access import Access, Operator, Reporter, Viewer, at_site
from app.api.bodies import BoundedRoute
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer, every_row
from app.api.fields import FROM_NEXT, PAGE, Answer, Body, Limit, example, moment, seconds
from app.model.charging.car_states import EVIDENCE_TEXT
from app.model.charging.requests import ArrivalRequest
from app.model.drivers.drivers import Percent
from app.model.events import Edit
from app.model.keys import SETPOINT_READERS
from app.model.results import PROMISE_TEXT, REASON_TEXT, Reason, Session
from app.model.values import Amount, Name, Positive, Priority, Time
from app.service.actions.charging import sessions
from app.service.actions.keys import require_charger
from app.service.live.render import REASON_NAMES
from app.service.reports.charging import session_status
from app.service.reports.drivers import session_costs
from app.store.postgres.queries.charging.sessions import Selection, State

router = APIRouter(tags=["Sessions"], route_class=BoundedRoute)
Reader = Annotated[Access, Depends(at_site(*SETPOINT_READERS))]


class NewArrival(Body):
    model_config = example(
        session_id="s-1042",
        charger_id="bay-7",
        departure="2026-05-04T17:00:00+02:00",
        energy_kwh=24,
        max_power_kw=11,
    )

    session_id: Name | None = None
    """Send one to make retries harmless. If left out, one is generated."""
    charger_id: Name
    driver_id: Name | None = None
    """Such as the RFID card's id. The site learns each driver's stays and energy needs."""
    departure: Time | None = None
    """Estimated if left out, as are the energy and the power."""
    energy_kwh: Amount | None = None
    """At the meter, in total for the stay."""
    battery_kwh: Positive | None = None
    """The battery's capacity. With `soc_percent`, in place of `energy_kwh`."""
    soc_percent: Percent | None = None
    """The state of charge on arrival."""
    target_soc_percent: Percent | None = None
    """The state of charge wanted; 100 if left out."""
    max_power_kw: Positive | None = None
    min_power_kw: Amount | None = None
    never_pause: bool = False
    """As the driver's last session had it, if left out."""
    charge_now: bool = False
    first_kwh: Amount | None = None
    """Charged immediately, whatever the price. The driver's or the site's if left out."""
    priority: Priority | None = None
    """Higher goes first. The driver's or the site's if left out, and so 0."""
    max_discharge_kw: Amount = 0
    """What the car and its charger can give back. Above 0, the setpoint may be negative."""
    lend_kwh: Amount | None = None
    """How far it may be taken below its level on arrival. The driver's if left out, and so 0."""
    solar_only: bool | None = None
    """Only surplus solar, until it must be topped up. The driver's or the site's if left out."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        battery = self.battery_kwh, self.soc_percent, self.target_soc_percent
        if self.energy_kwh is None and None in battery[:2] and battery != (None, None, None):
            raise ValueError("energy_kwh: to work it out takes both battery_kwh and soc_percent")
        if self.energy_kwh is not None and battery != (None, None, None):
            raise ValueError("energy_kwh: give this or a battery's states of charge, not both")
        if (self.min_power_kw or 0) > (self.max_power_kw or math.inf):
            raise ValueError("min_power_kw: is above max_power_kw")
        return self

    def request(self) -> ArrivalRequest:
        given = self.model_dump(exclude={"departure"}, exclude_none=True)
        may_pause = "never_pause" in self.model_fields_set and not self.never_pause
        return ArrivalRequest(departure_s=seconds(self.departure), may_pause=may_pause, **given)


class NewDeparture(Body):
    model_config = example(session_id="s-1042")

    session_id: Name


class SessionChange(Body):
    model_config = example(departure="2026-05-04T15:30:00+02:00")

    departure: Time | None = None
    energy_kwh: Amount | None = None
    """The total for the stay, including what has been delivered."""
    max_power_kw: Positive | None = None
    never_pause: bool | None = None
    charge_now: bool | None = None
    first_kwh: Amount | None = None
    priority: Priority | None = None
    max_discharge_kw: Amount | None = None
    lend_kwh: Amount | None = None
    solar_only: bool | None = None


class SessionAnswer(Answer):
    session_id: str
    charger_id: str
    arrival: datetime
    departure: datetime
    energy_kwh: float
    max_power_kw: float
    min_power_kw: float
    never_pause: bool
    charge_now: bool
    promised_kwh: float
    """What the car gets if it stays until its departure."""
    promise_limited_by: str | None
    """Why that is less than it asked for: `stay`, `limit` or `charger`."""
    promise_text: str | None
    at_risk_kwh: float
    """The part of the promise that there is no longer enough power to deliver in time."""
    delivered_kwh: float
    """Up to the site's latest decision."""
    short_kwh: float
    power_kw: float
    """The setpoint: what the car is offered."""
    accepted_kw: float | None
    """The setpoint that its charger last accepted or fetched; null if none is in force."""
    measured_kw: float | None
    """What its meter showed at `measured_at`; null if that is over 15 minutes ago."""
    measured_at: datetime | None
    metered: bool
    """Whether a meter reported. If not, `delivered_kwh` and `cost` assume the setpoints."""
    state: str | None
    """Null for a closed session. Else `charging`, `waiting`, `paused`, `full`, `stopped_short`,
    `lending`, `faulted`, `offline` or `not_known`."""
    state_since: datetime | None
    evidence: str | None
    evidence_at: datetime | None
    soc_percent: float | None
    reason: str
    """Why it is or is not charging; for a closed session, the last reason."""
    reason_text: str
    planned_start: datetime | None
    """When a waiting car is expected to start. Null if it is not waiting, or that is unknown."""
    pauses: int
    delay_minutes: float
    closed_at: datetime | None
    closed_by: str | None
    """`departure`, `new_arrival`, `charged` or `overstay`."""
    driver_id: str | None
    estimated: list[str]
    """Which of `departure`, `energy_kwh` and `max_power_kw` are estimates: no cap, no promise."""
    unknown: list[str]
    """Which of `departure` and `energy_kwh` are only defaults, with no past visit behind them."""
    first_kwh: float
    priority: int
    planned_end: datetime | None
    """When the car is expected to have its energy."""
    cost: float | None
    """The cost of its energy so far; null if that is not on record by slot."""
    saving: float | None
    """The saving against charging the same energy at full power from arrival."""
    max_discharge_kw: float
    lend_kwh: float
    lent_kwh: float
    """What it has given back. `delivered_kwh` includes the energy that made up for it."""
    lending_stopped: str | None
    """Why it is asked to lend no more: it `refused`, or it `exceeded` what was asked."""
    refill_kwh: float
    """What it takes to make up for `lent_kwh`. The car has gained `delivered_kwh` less this."""
    credit: float | None
    """The credit for lending: the refill's part of `cost`, and the battery wear."""
    solar_only: bool


class SessionPage(Answer):
    sessions: list[SessionAnswer]
    next: str | None
    """Pass as `cursor` for the next page."""


def _present(
    session: Session, cost: session_costs.Cost | None, now: session_status.SessionStatus | None
) -> SessionAnswer:
    shown = {
        "accepted_kw": now.accepted_kw if now else None,
        "measured_at": moment(session.measured_s),
        "metered": session.is_metered,
        "cost": cost.cost if cost else None,
        "saving": cost.saving if cost else None,
        "credit": cost.credit.total if cost else None,
        "arrival": moment(session.arrival_s),
        "departure": moment(session.departure_s),
        "promise_text": PROMISE_TEXT.get(session.promise_limited_by or ""),
        "reason": REASON_NAMES[session.reason],
        "reason_text": now.reason_text if now else REASON_TEXT[session.reason],
        "planned_start": moment(session.planned_start_s),
        "planned_end": moment(session.planned_end_s),
        "delay_minutes": session.delay_s / 60,
        "closed_at": moment(session.closed_s),
        "state": session.state.name.lower(),
        "lending_stopped": session.lending_stop.name.lower() if session.lending_stop else None,
        "state_since": moment(session.state_since_s),
        "evidence": EVIDENCE_TEXT[session.evidence],
        "evidence_at": moment(session.evidence_s),
    }
    if session.closed_s is not None:
        shown |= dict.fromkeys(("state", "state_since", "evidence", "evidence_at"))
    return SessionAnswer.model_validate(structs.asdict(session) | shown)


def _present_all(access: Access, found: list[Session]) -> list[SessionAnswer]:
    costs = session_costs.now(access.service, access.site_id, found)
    now = session_status.of_sessions(access.service, access.site_id, found)
    return [_present(s, costs.get(s.session_id), now.get(s.session_id)) for s in found]


def _present_one(access: Access, session: Session) -> SessionAnswer:
    return _present_all(access, [session])[0]


_CSV_COLUMNS = (
    *("session_id", "charger_id", "arrival", "departure", "energy_kwh", "max_power_kw"),
    *("stated_departure", "stated_energy_kwh", "min_power_kw", "never_pause", "charge_now"),
    *("promised_kwh", "short_kwh", "pauses", "delay_minutes", "reason", "closed_by"),
    *("driver_id", "cost", "saving"),
    *("max_discharge_kw", "lend_kwh", "lent_kwh", "credit"),
)


def _csv_row(shown: SessionAnswer) -> dict[str, Any]:
    """Return a row of a charging history, where `departure` and `energy_kwh` are what happened."""
    return dict(shown) | {
        "departure": shown.closed_at,
        "energy_kwh": round(max(shown.delivered_kwh - shown.refill_kwh, 0), 6),
        "stated_departure": None if "departure" in shown.estimated else shown.departure,
        "stated_energy_kwh": None if "energy_kwh" in shown.estimated else shown.energy_kwh,
    }


@router.post("/arrivals", status_code=201)
def post_arrival(access: Reporter, body: NewArrival) -> SessionAnswer:
    """Start a session for a car that has just plugged in. Any open session on its charger ends.

    Only `charger_id` is required. The same arrival again gets a 201 with the session as it is
    now, even if it has closed. The same `session_id` with other values gets a 409.

    Without a departure or a new arrival, the session closes once its departure time has passed and
    it has its energy, or `overstay_hours` later if it is still short. If no departure time was
    stated, it closes after 14 days.
    """
    require_charger(access.key, body.charger_id)
    session = sessions.arrive(access.service, access.site_id, body.request())
    # Most answers need no more queries.
    if session.delivered_kwh or session.reason == Reason.WAITING_FOR_ROOM:
        return _present_one(access, session)
    return _present(session, session_costs.Cost(0, 0), None)


@router.post("/departures")
def post_departure(access: Reporter, body: NewDeparture) -> SessionAnswer:
    """End a session because its car has left.

    It is harmless to repeat it, or to send it for a session that has closed by itself.
    """
    charger_id = access.key.charger_id
    return _present_one(
        access, sessions.depart(access.service, access.site_id, body.session_id, charger_id)
    )


@router.get("/sessions", response_model=SessionPage, responses=CSV_ANSWER)
def list_sessions(
    access: Viewer,
    as_csv: WantsCsv,
    state: Annotated[State | None, Query(description="By default `open`; in CSV, `all`")] = None,
    charger_id: Name | None = None,
    cursor: Annotated[
        str,
        Query(pattern=r"^(0|([0-9a-f]{2}){1,512})$", description="The last page's `next`"),
        FROM_NEXT,
    ] = "0",
    limit: Limit = PAGE,
    first: Literal["oldest", "newest"] = "oldest",
) -> SessionPage | Response:
    """List sessions in order of arrival. The CSV is a charging history, which `simulate` reads.

    In the CSV, `state` is `all` by default. `departure` is when the session closed, and is empty
    while it is open. `energy_kwh` is what was delivered. `stated_departure` and `stated_energy_kwh`
    are what the driver last asked for.
    """
    which = Selection(state or ("all" if as_csv else "open"), charger_id, first == "newest")

    def page(after: int, limit: int) -> tuple[list[SessionAnswer], int | None]:
        found, more = sessions.page(access.service, access.site_id, which, after, limit)
        return _present_all(access, found), more

    # The cursor is a session's id. Its number would reveal how busy other sites are.
    after = 0
    if cursor != "0":
        last_id = bytes.fromhex(cursor).replace(b"\0", b"\1").decode(errors="replace")
        after = sessions.number_of(access.service, access.site_id, last_id)
    if as_csv:
        return csv_answer("sessions", _CSV_COLUMNS, map(_csv_row, every_row(page, after)))
    found, has_more = page(after, limit)
    following = found[-1].session_id.encode().hex() if has_more else None
    return SessionPage(sessions=found, next=following)


@router.get("/sessions/{session_id:path}")
def get_session(access: Reader, session_id: Name) -> SessionAnswer:
    """Get one session, open or closed."""
    found = sessions.get(access.service, access.site_id, session_id, access.key.charger_id)
    return _present_one(access, found)


@router.patch("/sessions/{session_id:path}")
def change_session(access: Operator, session_id: Name, body: SessionChange) -> SessionAnswer:
    """Change an open session. A new departure, energy, power or priority gets a new promise."""
    change = Edit(session_id, seconds(body.departure), **body.model_dump(exclude={"departure"}))
    return _present_one(access, sessions.edit(access.service, access.site_id, change))
