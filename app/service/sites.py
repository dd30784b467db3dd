"""Sites: their settings, their state and their past setpoints."""

from collections.abc import Callable

from msgspec import Struct

from app.control import views
from app.control.run import Run
from app.model.arrays import Floats
from app.model.codec import decode, encode
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of
from app.service.accounts import terms
from app.service.context import Service
from app.service.errors import no_site
from app.service.logs import log
from app.service.publish import publish
from app.service.summary import Summary
from app.service.turn import Turn, take_turn
from app.store import decisions, ledger, shadows, sites
from app.store.database import snapshot

DEFAULT = "default"
LATE_S = 30


class Status(Struct, frozen=True):
    now_s: float
    row: sites.SiteRow
    summary: Summary
    planned_kw: Floats
    shadows: list[shadows.ShadowState]

    @property
    def degraded(self) -> tuple[str, ...]:
        faults = {
            "tick_late": self.now_s > (self.row.slot + 1) * SLOT_S + LATE_S,
            "tick_failed": self.row.error is not None,
            "shadow_failed": any(state.error for state in self.shadows),
        }
        return *self.summary.degraded, *(name for name in faults if faults[name])


def create(service: Service, site_id: str, site: Site) -> bool:
    """False, and no change, if the id is taken."""
    with service.db.begin() as conn:
        now_s = service.clock.now_s(conn)
        row = sites.SiteRow(
            id=site_id,
            settings=site.model_dump_json(),
            created_s=now_s,
            checkpoint=encode(Run()),
            summary=encode(Summary()),
            serial=0,
            slot=slot_of(now_s),
            revision=-1,
            due_s=now_s,
            shadow_ids={},
            price_posts=0,
            error=None,
        )
        if not sites.create(conn, row):
            return False
        ledger.set_terms(conn, site_id, 0, terms(site))
        turn = Turn(service, conn, row)
        turn.configure(site)
        turn.decide("settings")
    assert turn.publication
    publish(service, turn.publication)
    return True


def update(service: Service, site_id: str, change: Callable[[Site], Site]) -> Site:
    with take_turn(service, site_id) as turn:
        site = change(turn.site)
        if site == turn.site:
            return site
        if terms(site) != terms(turn.site):
            ledger.set_terms(turn.conn, site_id, turn.slot, terms(site))
        turn.configure(site)
        turn.decide("settings")
    log.info("settings changed", site=site_id)
    return site


def settings(service: Service, site_id: str) -> Site:
    with service.db.begin() as conn:
        row = sites.read(conn, site_id)
    if row is None:
        raise no_site(site_id)
    return row.site


def overview(service: Service, site_ids: tuple[str, ...] | None) -> dict[str, Summary]:
    with service.db.begin() as conn:
        return {head.id: decode(head.summary, Summary) for head in sites.heads(conn, site_ids)}


def status(service: Service, site_id: str) -> Status:
    with snapshot(service.db) as conn:
        row = sites.read(conn, site_id)
        states = shadows.states(conn, (site_id,))
        now_s = service.clock.now_s(conn)
    if row is None:
        raise no_site(site_id)
    planned_kw = views.planned_kw(decode(row.checkpoint, Run))
    return Status(now_s, row, decode(row.summary, Summary), planned_kw, states)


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
        if not sites.heads(conn, (site_id,)):
            raise no_site(site_id)
        return decisions.history(
            conn,
            site_id,
            slots,
            charger_id=charger_id,
            session_id=session_id,
            after=after,
            limit=limit,
        )
