"""Sites: their settings, their state and their past setpoints."""

from collections.abc import Callable
from datetime import datetime

from msgspec import Struct

from app.control import views
from app.control.run import Run
from app.model.arrays import Floats
from app.model.codec import decode, encode
from app.model.errors import InputError
from app.model.site import Curtailment, Site
from app.model.slots import SLOT_S, iso, slot_of
from app.service.accounts import terms
from app.service.context import Service
from app.service.errors import no_site
from app.service.logs import log
from app.service.publish import publish
from app.service.summary import Summary
from app.service.turn import Turn, take_turn
from app.store import decisions, ledger, shadows, sites
from app.store.database import snapshot
from app.store.polls import Known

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
            polls=encode(Known()),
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
        _change(turn, change(turn.site))
        return turn.site


def _change(turn: Turn, site: Site) -> None:
    if site == turn.site:
        return
    if terms(site) != terms(turn.site):
        ledger.set_terms(turn.conn, turn.row.id, turn.slot, terms(site))
    turn.configure(site)
    turn.decide("settings")
    log.info("settings changed", site=turn.row.id)


def curtail(
    service: Service, site_id: str, build: Callable[[float], Curtailment]
) -> tuple[Curtailment, ...]:
    """Add the one that `build` makes for the present time, and drop those that are over."""
    with take_turn(service, site_id) as turn:
        new, site = build(turn.now_s), turn.site
        check_circuit(site, new.circuit, "", "limit_a" if new.limit_a is not None else None)
        if new.end.timestamp() <= turn.now_s:
            raise InputError("end", f"is not in the future; it is now {iso(turn.now_s)}")
        kept = [
            cut
            for cut in site.curtailments
            if cut.end.timestamp() > turn.slot * SLOT_S
            and (cut.circuit, cut.start) != (new.circuit, new.start)
        ]
        cuts = sorted([*kept, new], key=lambda cut: (cut.start, cut.circuit or ""))
        _change(turn, Site.model_validate(dict(site) | {"curtailments": cuts}))
        return turn.site.curtailments


def lift(
    service: Service, site_id: str, circuit: str | None, start: datetime | None
) -> tuple[Curtailment, ...]:
    """Remove the curtailments that match; None matches all."""
    with take_turn(service, site_id) as turn:
        check_circuit(turn.site, circuit, "")
        kept = tuple(
            cut
            for cut in turn.site.curtailments
            if circuit not in (None, cut.circuit) or start not in (None, cut.start)
        )
        _change(turn, turn.site.model_copy(update={"curtailments": kept}))
        return kept


def check_circuit(site: Site, name: str | None, prefix: str, amps_field: str | None = None) -> None:
    """`amps_field` names a value in amps that was given for the circuit."""
    circuit = next((circuit for circuit in site.circuits if circuit.id == name), None)
    if name is not None and circuit is None:
        raise InputError(f"{prefix}circuit", f"there is no circuit {name!r}")
    if amps_field and (circuit is None or circuit.limit_a is None):
        raise InputError(prefix + amps_field, "needs a circuit with a limit_a")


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
