"""Sites' webhooks. They fall due by the database's clock, whatever the service's shows."""

from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import webhooks


class Webhook(Struct, frozen=True):
    site_id: str
    url: str
    told: list[dict[str, Any]]
    """The alarms that stood when it was last reached."""
    sent_s: float | None
    error: str | None


_COLUMNS = webhooks.c[Webhook.__struct_fields__]


def put(conn: Connection, site_id: str, url: str) -> None:
    values: dict[str, Any] = {"url": url, "told": [], "due_s": 0, "sent_s": None, "error": None}
    new = insert(webhooks).values(site_id=site_id, **values)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id"], set_=values))


def read(conn: Connection, site_id: str) -> Webhook | None:
    row = conn.execute(select(*_COLUMNS).filter_by(site_id=site_id)).first()
    return Webhook(*row) if row else None


def remove(conn: Connection, site_id: str) -> None:
    conn.execute(delete(webhooks).filter_by(site_id=site_id))


def claim_due(conn: Connection, lease_s: float) -> Webhook | None:
    """It falls due again after the lease, in case this process dies."""
    due = select(webhooks.c.site_id).where(webhooks.c.due_s <= DATABASE_NOW_S)
    first = due.order_by(webhooks.c.due_s).limit(1).with_for_update(skip_locked=True)
    claim = update(webhooks).where(webhooks.c.site_id == first.scalar_subquery())
    row = conn.execute(claim.values(due_s=DATABASE_NOW_S + lease_s).returning(*_COLUMNS)).first()
    return Webhook(*row) if row else None


def save(conn: Connection, hook: Webhook, due_in_s: float, **values: Any) -> None:
    """Unless it has got another address since."""
    same = update(webhooks).filter_by(site_id=hook.site_id, url=hook.url)
    conn.execute(same.values(due_s=DATABASE_NOW_S + due_in_s, **values))
