"""What an operator must hear of: a charger offline, a car at risk, an overload, no more prices."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct
from sqlalchemy import Connection

from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.forecast.tariff import retail_prices
from app.model.codec import decode
from app.model.results import Load
from app.model.slots import HOUR_SLOTS, slot_of
from app.service import present
from app.service.context import Service
from app.service.errors import no_site
from app.service.summary import Summary
from app.store.postgres.database import snapshot
from app.store.postgres.queries import feeds, prices, sites, stations

Kind = Literal["charger_offline", "car_at_risk", "overload", "prices_running_out", "meter_fault"]

OFFLINE_S = 120
"""A station that is back within this time has only restarted."""
LEAST_PRICE_HOURS = 6


class Alarm(Struct, frozen=True):
    kind: Kind
    subject: str | None
    """The station, charger or limit; None for the whole site."""
    text: str


def of_site(service: Service, site_id: str) -> list[Alarm]:
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, site_id)) is None:
            raise no_site(site_id)
        now_s = service.clock.now_s(conn)
        summary = present.summary_of(row, present.checkpoint_of(service, row))
        return [
            *(_overload(load) for load in summary.loads if load.is_over),
            *(_cars_at_risk(row) if summary.cars_at_risk else ()),
            *_meters(summary),
            *_offline(conn, site_id, summary, now_s),
            *_prices_running_out(conn, row, now_s),
        ]


def _overload(load: Load) -> Alarm:
    figures = f"{load.burden:.1f} {load.unit} against a limit of {load.limit:g}"
    return Alarm("overload", load.name, f"Overload on {load.name}: {figures}.")


def _meters(summary: Summary) -> Iterator[Alarm]:
    for meter in summary.meters:
        if meter.fault_text:
            place = meter.circuit or "the site"
            yield Alarm("meter_fault", place, f"The meter of {place}: {meter.fault_text}")


def _cars_at_risk(row: sites.SiteRow) -> Iterator[Alarm]:
    for car in readout.sessions(decode(row.checkpoint, Checkpoint)):
        if car.at_risk_kwh:
            lack = f"may leave {car.at_risk_kwh:.2f} kWh short of its promise"
            yield Alarm("car_at_risk", car.charger_id, f"The car on {car.charger_id} {lack}.")


def _offline(conn: Connection, site_id: str, summary: Summary, now_s: float) -> Iterator[Alarm]:
    """A station that has never connected is still being installed."""
    rows, hubs = stations.read(conn, site_id), stations.live_hubs(conn)
    names = [
        row.id
        for row in rows
        if row.changed_s is not None
        and not stations.is_online(row.connection, hubs)
        and now_s >= row.changed_s + OFFLINE_S
    ]
    own = {row.id for row in rows}
    names += [name for name in summary.silent_chargers if name.partition("/")[0] not in own]
    return (Alarm("charger_offline", name, f"The charger {name} is offline.") for name in names)


def _prices_running_out(conn: Connection, row: sites.SiteRow, now_s: float) -> Iterator[Alarm]:
    """Not at a site that has never had any, and has no feed."""
    slot = slot_of(now_s)
    posted = prices.load(conn, row.id, slot, slot + LEAST_PRICE_HOURS * HOUR_SLOTS)
    is_missing = np.isnan(retail_prices(row.site, slot, np.fmin(posted.actual, posted.forecast)))
    if is_missing.any() and (prices.any_at(conn, row.id) or feeds.of_sites(conn, (row.id,))):
        minutes = 5 * int(is_missing.argmax())
        when = f"run out in {minutes // 60} h {minutes % 60} min" if minutes else "have run out"
        yield Alarm("prices_running_out", None, f"Prices {when}.")
