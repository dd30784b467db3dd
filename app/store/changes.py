"""When a site's settings changed, as its decisions tell."""

from sqlalchemy import Connection, func, select

from app.store.tables import decisions


def latest_slot(conn: Connection, site_id: str, first_slot: int) -> int:
    """That of the latest change, or `first_slot` if there has been none since."""
    query = select(func.max(decisions.c.slot)).where(
        decisions.c.site_id == site_id,
        decisions.c.slot >= first_slot,
        decisions.c.cause == "settings",
    )
    return int(conn.scalar(query) or first_slot)
