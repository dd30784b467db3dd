"""The history of alarms, and their channels, which fall due by the database's clock."""

from collections.abc import Iterable
from typing import Any

from msgspec import Struct, structs
from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.alarms import Alarm, Channel, Format
from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import alarm_channels as channels
from app.store.postgres.tables import alarms


class PastAlarm(Alarm, frozen=True):
    number: int
    raised_s: float
    cleared_s: float | None
    times: int
    """How often it was raised, if it came back soon after it had cleared."""

    @property
    def alarm(self) -> Alarm:
        return Alarm(self.kind, self.subject, self.text)


class ChannelRow(Struct, frozen=True):
    site_id: str
    channel: Channel
    address: str
    """A web address, or e-mail addresses with commas between them."""
    format: Format | None
    told: list[dict[str, Any]]
    """The alarms that stood when it was last reached."""
    sent_s: float | None
    error: str | None


_PAST = select(*alarms.c[PastAlarm.__struct_fields__])
_CHANNEL = channels.c[ChannelRow.__struct_fields__]


def recent(conn: Connection, site_id: str, cleared_since_s: float) -> list[PastAlarm]:
    """Return those that stand, and those that have cleared since then; oldest first."""
    is_recent = alarms.c.cleared_s.is_(None) | (alarms.c.cleared_s >= cleared_since_s)
    query = _PAST.filter_by(site_id=site_id).where(is_recent).order_by(alarms.c.number)
    return [PastAlarm(*row) for row in conn.execute(query)]


def page(conn: Connection, site_id: str, skip: int, limit: int) -> list[PastAlarm]:
    query = _PAST.filter_by(site_id=site_id).order_by(alarms.c.number.desc())
    return [PastAlarm(*row) for row in conn.execute(query.offset(skip).limit(limit))]


def counts(conn: Connection, site_ids: tuple[str, ...] | None) -> dict[tuple[str, str], int]:
    """Return how many stand, by site and kind."""
    names = alarms.c["site_id", "kind"]
    query = select(*names, func.count()).where(alarms.c.cleared_s.is_(None)).group_by(*names)
    query = query if site_ids is None else query.where(alarms.c.site_id.in_(site_ids))
    return {(row[0], row[1]): row[2] for row in conn.execute(query)}


def add(conn: Connection, site_id: str, new: Iterable[Alarm], now_s: float) -> None:
    rows = [structs.asdict(a) | {"site_id": site_id, "raised_s": now_s, "times": 1} for a in new]
    if rows:
        conn.execute(insert(alarms), rows)


def change(conn: Connection, number: int, **values: Any) -> None:
    conn.execute(update(alarms).filter_by(number=number).values(values))


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(delete(alarms).filter_by(site_id=site_id).where(alarms.c.cleared_s < before_s))


def put_channel(
    conn: Connection, site_id: str, channel: Channel, address: str, body_format: Format | None
) -> None:
    blank: dict[str, Any] = {"told": [], "due_s": 0, "sent_s": None, "error": None}
    values = blank | {"address": address, "format": body_format}
    new = insert(channels).values(site_id=site_id, channel=channel, **values)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id", "channel"], set_=values))


def channels_of(conn: Connection, site_id: str) -> dict[Channel, ChannelRow]:
    rows = conn.execute(select(*_CHANNEL).filter_by(site_id=site_id))
    return {row.channel: ChannelRow(*row) for row in rows}


def remove_channel(conn: Connection, site_id: str, channel: Channel) -> None:
    conn.execute(delete(channels).filter_by(site_id=site_id, channel=channel))


def claim_due(conn: Connection, lease_s: float) -> ChannelRow | None:
    """It falls due again after the lease, in case this process dies."""
    due = select(*_CHANNEL).where(channels.c.due_s <= DATABASE_NOW_S).order_by(channels.c.due_s)
    if (row := conn.execute(due.limit(1).with_for_update(skip_locked=True)).first()) is None:
        return None
    save_channel(conn, claimed := ChannelRow(*row), lease_s)
    return claimed


def save_channel(conn: Connection, row: ChannelRow, due_in_s: float, **values: Any) -> None:
    """Does nothing if it has got another address since."""
    same = update(channels).filter_by(site_id=row.site_id, channel=row.channel, address=row.address)
    conn.execute(same.values(due_s=DATABASE_NOW_S + due_in_s, **values))
