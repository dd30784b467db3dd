"""A calendar month's energy and money, by driver and by charger."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from decimal import Decimal

from msgspec import Struct, structs
from sqlalchemy import Connection

from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.model.drivers.bills import MonthBills
from app.model.months import days_of, span_s
from app.model.results import Session
from app.model.slots import SLOT_S, slot_of
from app.service.actions.charging.sessions import views
from app.service.context import Service
from app.service.reports.drivers import session_costs
from app.service.reports.drivers.bills import Billing
from app.service.running.history.daily_totals import settle
from app.service.running.history.demand_costs import DemandLine
from app.service.running.history.figures import measure
from app.service.running.history.shadows import catch_up
from app.service.words import natural_order
from app.store.postgres.database import snapshot
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.history import shadows
from app.store.postgres.queries.site import sites


class Line(Struct, frozen=True):
    name: str | None
    sessions: int
    energy_kwh: float
    cost: float
    saving: float
    assumed_kwh: float
    lent_kwh: float = 0
    credit: float = 0
    billed: float | None = None


class Statement(Struct, frozen=True):
    month: str
    currency: str | None
    energy_kwh: float
    unpriced_kwh: float
    energy_cost: float
    storage_cost: float
    demand_cost: float
    demand_charges: list[DemandLine]
    drivers: list[Line]
    chargers: list[Line]
    saving: float | None
    peak_saving: float | None

    @property
    def sessions_saving(self) -> float:
        return sum(line.saving for line in self.chargers)

    @property
    def other_saving(self) -> float | None:
        if self.saving is None or self.peak_saving is None:
            return None
        return round(self.saving - self.peak_saving - self.sessions_saving, 6) + 0.0

    @property
    def assumed_kwh(self) -> float:
        return sum(line.assumed_kwh for line in self.chargers)

    @property
    def lent_kwh(self) -> float:
        return sum(line.lent_kwh for line in self.chargers)

    @property
    def unassigned_cost(self) -> float:
        return round(self.energy_cost - sum(line.cost for line in self.chargers), 6) + 0.0


def of_month(service: Service, site_id: str, month: str | None) -> Statement:
    """Return a month's statement. `month` is YYYY-MM in the site's zone, or None for this month."""
    catch_up(service, site_id)
    settle(service, site_id)
    with snapshot(service.db) as conn:
        billing = Billing(service, conn, site_id)
        row, billed = billing.row, billing.of_month(month)
        checkpoint = decode(row.checkpoint, Checkpoint)
        start_s, end_s = span_s(*days_of(billed.month), row.site.zone)
        head, states = sites.heads(conn, (site_id,))[0], shadows.states(conn, (site_id,))
        _, [live, *_] = measure(conn, head, states, start_s, end_s)
        by_session = _session_lines(
            conn, site_id, checkpoint, range(slot_of(start_s), slot_of(end_s))
        )
    return Statement(
        billed.month,
        row.site.currency,
        live.energy_kwh + live.refill_kwh,
        live.unpriced_kwh,
        live.energy_cost - live.storage_cost,
        live.storage_cost,
        live.demand_cost,
        live.demand_lines,
        drivers=_with_bills(_summed(by_session, lambda session: session.driver_id), billed),
        chargers=_summed(by_session, lambda session: session.charger_id),
        saving=live.saving,
        peak_saving=live.peak_saving,
    )


def in_order_of_labels(statement: Statement, labels: Mapping[str, str]) -> Statement:
    """Sort the chargers by the labels that a page shows in place of their ids."""

    def shown(line: Line) -> str:
        return labels.get(line.name or "", line.name or "")

    chargers = sorted(statement.chargers, key=lambda line: natural_order(shown(line)))
    return structs.replace(statement, chargers=chargers)


def _with_bills(lines: list[Line], month: MonthBills) -> list[Line]:
    """Add what each driver owes. One who owes only a fee gets a line too."""
    owed = defaultdict[str | None, Decimal](Decimal)
    for bill in month.bills:
        owed[bill.driver_id] += bill.total
    by_name = {name: Line(name, 0, 0, 0, 0, 0) for name in owed} | {own.name: own for own in lines}
    return [
        structs.replace(by_name[name], billed=float(owed[name]) if name in owed else None)
        for name in sorted(by_name, key=lambda name: natural_order(name or ""))
    ]


def _session_lines(
    conn: Connection, site_id: str, checkpoint: Checkpoint, slots: range
) -> list[tuple[Session, Line]]:
    """Return a line for each session's part in the slots. Its saving is split by energy."""
    rows = sessions.between(conn, site_id, slots.start * SLOT_S, (slots.stop + 1) * SLOT_S)
    drawn = session_costs.drawn_in(conn, site_id, slots)
    present = views(rows, checkpoint)
    owed = session_costs.credits(conn, site_id, present, slots, checkpoint.now_s)
    found = [own for own in present if own.session_id in drawn or own.session_id in owed]
    whole = session_costs.of_sessions(conn, site_id, found, checkpoint.now_s)
    by_session = []
    for session in found:
        energy_kwh, cost = drawn.get(name := session.session_id, (0, 0))
        credit = owed.get(name, session_costs.Credit())
        share = energy_kwh / session.delivered_kwh if session.delivered_kwh else 0
        saving = whole[name].saving * share if name in whole else 0
        assumed_kwh = 0 if session.is_metered else energy_kwh
        line = Line(name, 1, energy_kwh, cost, saving, assumed_kwh, credit.lent_kwh, credit.total)
        by_session.append((session, line))
    return by_session


def _summed(
    by_session: list[tuple[Session, Line]], name_of: Callable[[Session], str | None]
) -> list[Line]:
    groups = defaultdict(list)
    for session, line in by_session:
        groups[name_of(session)].append(line)
    return [
        Line(
            name,
            len(lines),
            sum(line.energy_kwh for line in lines),
            sum(line.cost for line in lines),
            sum(line.saving for line in lines),
            sum(line.assumed_kwh for line in lines),
            sum(line.lent_kwh for line in lines),
            sum(line.credit for line in lines),
        )
        for name, lines in sorted(groups.items(), key=lambda group: natural_order(group[0] or ""))
    ]
