"""What a charger's link shows: its present session, and nothing of any other."""

from typing import NamedTuple

from app.control import readout
from app.control.metering.states import OUT_OF_ORDER
from app.model.codec import decode
from app.model.events import OFFLINE
from app.model.results import REASON_TEXT, Reason, Session
from app.model.site import Site
from app.service import present
from app.service.actions.driver_links import Link
from app.service.context import Service
from app.service.errors import no_site
from app.service.reports import session_costs, waiting
from app.service.summary import Summary
from app.store.postgres.database import snapshot
from app.store.postgres.queries import sites, stations

_TROUBLES = {
    **dict.fromkeys(OUT_OF_ORDER, REASON_TEXT[Reason.CHARGER_FAULTED]),
    OFFLINE: "This charger is out of touch. Use another if you can.",
}


class DriverView(NamedTuple):
    site: Site
    now_s: float
    session: Session | None = None
    cost: session_costs.Cost | None = None
    reason_text: str = ""
    trouble: str | None = None
    label: str | None = None


def of_link(service: Service, link: Link) -> DriverView:
    with snapshot(service.db) as conn:
        if (row := sites.read(conn, link.site_id)) is None:
            raise no_site(link.site_id)
        checkpoint, now_s = present.checkpoint_of(service, row), service.clock.now_s(conn)
        cars = checkpoint.cars
        said = stations.statuses(conn, link.site_id).get(link.charger_id)
        trouble = _TROUBLES.get(said.status) if said else None
        label = stations.labels(conn, link.site_id).get(link.charger_id)
        if link.charger_id not in cars.charger_id:
            return DriverView(row.site, now_s, trouble=trouble, label=label)
        session_id = cars.session_id[cars.charger_id.index(link.charger_id)]
        session = readout.session(checkpoint, session_id)
        assert session
        costs = session_costs.of_sessions(conn, row.id, [session], checkpoint.now_s)
    why = waiting.reason_text(row.site, decode(row.summary, Summary), session)
    return DriverView(row.site, now_s, session, costs.get(session_id), why, trouble, label)
