"""Reads what is published of a site: its devices, its alarms and its updated energy totals."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from app.control import readout
from app.model.alarms import Alarm
from app.model.results import Session
from app.model.site.settings import Site
from app.service import alarms
from app.service.actions.site.sites import with_site_prefix
from app.service.context import Service
from app.service.live import present
from app.service.mqtt import devices
from app.service.mqtt.totals import Totals, counted
from app.service.reports.charging import waiting
from app.service.reports.ocpp import stations
from app.service.reports.site import status
from app.store.postgres.queries.charging import sessions

MAX_CONNECTORS = 500
UNDECLARED_KEPT_S = 30 * 86_400


class Memory(Struct, frozen=True):
    """What the job keeps from one view to the next, and through a restart."""

    totals: Totals | None = None
    undeclared_s: dict[str, float] = {}
    """When each charger that is known only from arrivals last had a car."""


class View(NamedTuple):
    now_s: float
    site: Site
    devices: list[devices.Device]
    alarms: list[Alarm]
    cars: dict[str, Session]
    """The open sessions, by charger."""
    left_out: int
    """How many connectors are beyond `MAX_CONNECTORS`."""
    memory: Memory


def view_of(service: Service, site_id: str, memory: Memory, kwh: Mapping[str, float]) -> View:
    """Read the site, and update the totals in its memory. `kwh` has the totals to show."""
    found, active = status.of_site(service, site_id), alarms.of_site(service, site_id).alarms
    site, now_s = found.row.site, found.now_s
    running = readout.sessions(present.checkpoint_of(service, found.row))
    cars = {session.charger_id: session for session in running}
    states = dict.fromkeys((charger.id for charger in site.chargers), "idle")
    states |= devices.states_without_a_car(stations.at_site(service, site_id)[0])
    undeclared_s = {
        name: seen_s
        for name, seen_s in (memory.undeclared_s | dict.fromkeys(cars, now_s)).items()
        if name not in states and now_s < seen_s + UNDECLARED_KEPT_S
    }
    names = [*states, *sorted(undeclared_s)]
    labels = stations.labels(service, site_id)

    def connector(name: str) -> devices.Device:
        if car := cars.get(name):
            values = devices.connector_with(car, waiting.reason_text(site, found.summary, car))
        else:
            values = devices.empty_connector(states.get(name, "idle"))
        return devices.of_connector(name, labels.get(name, name), values, kwh)

    shown = [
        devices.of_site(found, active, with_site_prefix(site_id, "Driftcharge"), kwh),
        *(devices.of_battery(site, own, kwh) for own in found.batteries),
        *map(connector, names[:MAX_CONNECTORS]),
    ]
    last = memory.totals or Totals(now_s, now_s)
    with service.db.begin() as conn:
        closed = sessions.closed_since(conn, site_id, set(names), last.since_s)
    # One that has closed since the first read is in both.
    followed = {s.session_id: s for s in (*running, *(row.record for row in closed)) if s}
    totals = counted(last, now_s, devices.powers_kw(found), list(followed.values()))
    left_out = len(names[MAX_CONNECTORS:])
    return View(now_s, site, shown, active, cars, left_out, Memory(totals, undeclared_s))
