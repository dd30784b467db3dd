"""Each site's figures over its whole life, kept ready so that a scrape need not price them."""

import hashlib
from collections.abc import Sequence

from sqlalchemy import Connection

from app.model.codec import encode
from app.service.context import Service
from app.service.running.history.figures import Figures, measure
from app.store.postgres.database import snapshot
from app.store.postgres.queries.history import ledger, lifetime, shadows
from app.store.postgres.queries.site import sites


def stamp(head: sites.Head, states: Sequence[shadows.ShadowState]) -> str:
    """Return a digest that changes whenever the figures may have."""
    facts = head.serial, head.price_posts, [(state.id, state.serial) for state in states]
    return hashlib.blake2b(repr(facts).encode(), digest_size=8).hexdigest()


def refresh(service: Service, site_id: str) -> list[Figures] | None:
    """Calculate, store and return the figures; None while a past day's totals are out of date."""
    with snapshot(service.db) as conn:
        found = _priced(conn, site_id)
    if found is None:
        return None
    row, figures = found
    with service.db.begin() as conn:
        shadows.commit_without_waiting(conn)
        lifetime.save(conn, row)
    return figures


def _priced(conn: Connection, site_id: str) -> tuple[lifetime.Lifetime, list[Figures]] | None:
    heads = sites.heads(conn, (site_id,))
    if not heads or site_id in ledger.unsettled_sites(conn):
        return None
    head, states = heads[0], shadows.states(conn, (site_id,))
    figures = measure(conn, head, states)[1]
    return lifetime.Lifetime(site_id, head.slot, stamp(head, states), encode(figures)), figures
