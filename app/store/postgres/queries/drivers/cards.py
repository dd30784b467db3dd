"""Each driver's RFID cards and other ids. Case is ignored, since makes of charger differ in it."""

from collections.abc import Collection

from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.tables import cards, drivers, sessions, transactions, visits

MAX_REFUSED = 50


def driver_of(conn: Connection, site_id: str, card: str) -> str:
    """Return the driver's id as it is stored, or the card if it is not known."""
    query = select(cards.c.driver_id).filter_by(site_id=site_id, card=card.lower())
    return conn.scalar(query) or card


def register(conn: Connection, site_id: str, names: Collection[str]) -> dict[str, str]:
    """Return the driver of each id. An unknown id becomes a new driver, in that spelling."""
    first = {name.lower(): name for name in reversed(list(names))}
    rows = [{"site_id": site_id, "card": card, "driver_id": first[card]} for card in sorted(first)]
    if not rows:
        return {}
    conn.execute(insert(cards).on_conflict_do_nothing(), rows)
    query = select(cards.c.card, cards.c.driver_id).filter_by(site_id=site_id)
    stored = dict(conn.execute(query.where(cards.c.card.in_(first))).all())
    return {name: stored[name.lower()] for name in names}


def keep_only(conn: Connection, site_id: str, driver_id: str, kept: Collection[str]) -> None:
    """Remove a driver's other cards, and take the kept ones off the list of refused cards."""
    theirs = {"site_id": site_id, "driver_id": driver_id}
    others = cards.c.card.not_in([card.lower() for card in kept])
    conn.execute(delete(cards).filter_by(**theirs).where(others))
    conn.execute(update(cards).filter_by(**theirs).values(refused_s=None))


def note_refusal(conn: Connection, site_id: str, card: str, at_s: float) -> None:
    register(conn, site_id, [card])
    conn.execute(update(cards).filter_by(site_id=site_id, card=card.lower()).values(refused_s=at_s))


def refused(conn: Connection, site_id: str) -> list[tuple[str, float]]:
    """Return the latest refusals: each one's driver and time."""
    query = select(cards.c.driver_id, cards.c.refused_s).filter_by(site_id=site_id)
    query = query.where(cards.c.refused_s.is_not(None)).order_by(cards.c.refused_s.desc())
    return [(row[0], row[1]) for row in conn.execute(query.limit(MAX_REFUSED))]


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    """Delete the cards that no driver, visit, session, transaction or recent refusal refers to."""
    old = delete(cards).filter_by(site_id=site_id)
    old = old.where(cards.c.refused_s.is_(None) | (cards.c.refused_s < before_s))
    for column in (
        drivers.c.id,
        visits.c.driver_id,
        sessions.c.driver_id,
        transactions.c.driver_id,
    ):
        theirs = select(column).where(
            column.table.c.site_id == site_id, column == cards.c.driver_id
        )
        old = old.where(~theirs.exists())
    conn.execute(old)
