"""A site's present status, and its past setpoints and alarms."""

from collections import defaultdict

from msgspec import Struct

from app.control import batteries, readout
from app.control.metering import solar_readings
from app.model.arrays import Floats
from app.model.codec import decode
from app.model.slots import SLOT_S
from app.service.actions.site.sites import check_exists
from app.service.alarms import TICK_LATE_S
from app.service.context import Service
from app.service.errors import no_site
from app.service.live import present
from app.service.live.summary import Summary
from app.service.reports.energy.flows import Flow, flows
from app.store.postgres.database import snapshot
from app.store.postgres.queries import alarms
from app.store.postgres.queries.charging import decisions
from app.store.postgres.queries.history import shadows
from app.store.postgres.queries.site import sites


class Status(Struct, frozen=True):
    now_s: float
    row: sites.SiteRow
    summary: Summary
    planned_kw: Floats
    shadows: list[shadows.ShadowState]
    solar: solar_readings.SolarState | None
    batteries: list[batteries.BatteryStatus]
    battery_planned_kw: Floats
    flows: dict[str, Flow]

    @property
    def degraded(self) -> tuple[str, ...]:
        faults = {
            "tick_late": self.now_s > (self.row.slot + 1) * SLOT_S + TICK_LATE_S,
            "tick_failed": self.row.error is not None,
            "shadow_failed": any(state.error for state in self.shadows),
        }
        return *self.summary.degraded, *(name for name in faults if faults[name])


def overview(service: Service, site_ids: tuple[str, ...] | None) -> dict[str, Summary]:
    with service.db.begin() as conn:
        return {head.id: decode(head.summary, Summary) for head in sites.heads(conn, site_ids)}


def alarm_counts(service: Service, site_ids: tuple[str, ...] | None) -> dict[str, dict[str, int]]:
    """Return how many alarms were active at the last check, by site and kind."""
    found = defaultdict[str, dict[str, int]](dict)
    with service.db.begin() as conn:
        for (site_id, kind), count in alarms.counts(conn, site_ids).items():
            found[site_id][kind] = count
    return found


def past_alarms(service: Service, site_id: str, skip: int, limit: int) -> list[alarms.PastAlarm]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return alarms.page(conn, site_id, skip, limit)


def of_site(service: Service, site_id: str) -> Status:
    with snapshot(service.db) as conn:
        row = sites.read(conn, site_id)
        states = shadows.states(conn, (site_id,))
        now_s = service.clock.now_s(conn)
    if row is None:
        raise no_site(site_id)
    checkpoint = present.checkpoint_of(service, row)
    summary = present.summary_of(row, checkpoint)
    solar = solar_readings.state(row.site, checkpoint, now_s)
    storage = batteries.statuses(row.site, checkpoint.regulation.batteries, now_s)
    planned_kw, battery_kw = readout.planned_kw(checkpoint), checkpoint.battery_planned_kw
    parts = flows(row.site, checkpoint, solar, storage, now_s)
    return Status(now_s, row, summary, planned_kw, states, solar, storage, battery_kw, parts)


def history(
    service: Service,
    site_id: str,
    slots: range,
    *,
    charger_id: str | None,
    session_id: str | None,
    after: tuple[int, int],
    limit: int,
) -> list[decisions.PastSetpoint]:
    with snapshot(service.db) as conn:
        check_exists(conn, site_id)
        return decisions.history(
            conn,
            site_id,
            slots,
            charger_id=charger_id,
            session_id=session_id,
            after=after,
            limit=limit,
        )
