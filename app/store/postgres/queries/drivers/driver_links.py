"""The tokens in the chargers' QR codes."""

from collections.abc import Mapping

from sqlalchemy import Connection, delete, select
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.tables import driver_links


def tokens(conn: Connection, site_id: str) -> dict[str, str]:
    """Return the site's tokens, by charger."""
    query = select(driver_links.c.charger_id, driver_links.c.token).filter_by(site_id=site_id)
    return dict(conn.execute(query.order_by("charger_id")).all())


def find(conn: Connection, token: str) -> tuple[str, str] | None:
    """Return a token's site and charger."""
    row = conn.execute(select(driver_links).filter_by(token=token)).first()
    return (row.site_id, row.charger_id) if row else None


def save(conn: Connection, site_id: str, by_charger: Mapping[str, str]) -> None:
    new = insert(driver_links)
    upsert = new.on_conflict_do_update(
        index_elements=["site_id", "charger_id"], set_={"token": new.excluded.token}
    )
    rows = [{"site_id": site_id, "charger_id": c, "token": t} for c, t in by_charger.items()]
    if rows:
        conn.execute(upsert, rows)


def remove(conn: Connection, site_id: str, charger_id: str) -> None:
    conn.execute(delete(driver_links).filter_by(site_id=site_id, charger_id=charger_id))
