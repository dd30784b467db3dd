"""Commands to stations. The process that holds a station's socket takes them from here."""

from typing import Any, NamedTuple

from msgspec import Struct, convert, structs, to_builtins
from sqlalchemy import Connection, delete, insert, select, update

from app.model.ocpp.commands import SEND_WITHIN_S, Command, without_login
from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import commands, stations


class CommandRow(Struct, frozen=True):
    number: int
    command: Command
    sender: str
    at_s: float
    status: str | None
    """The station's verdict. None until it has answered."""
    answer: dict[str, str] | None
    """The rest of its answer. None while it may still answer."""


class Claimed(NamedTuple):
    site_id: str
    station_id: str
    number: int
    command: Command
    left_s: float


def add(
    conn: Connection, site_id: str, station_id: str, command: Command, sender: str, now_s: float
) -> int:
    values = {"command": to_builtins(command), "sender": sender, "at_s": now_s}
    new = insert(commands).values(site_id=site_id, station_id=station_id, **values)
    new = new.values(send_by_s=DATABASE_NOW_S + SEND_WITHIN_S)
    return int(conn.execute(new.returning(commands.c.number)).scalar_one())


def claim(conn: Connection, process_id: str) -> list[Claimed]:
    """Take the commands for a process's stations, and drop those that have expired.

    The stored copies lose their secrets.
    """
    left_s = commands.c.send_by_s - DATABASE_NOW_S
    own = select(stations.c.id).filter_by(site_id=commands.c.site_id, id=commands.c.station_id)
    is_due = own.where(stations.c.connection.startswith(process_id + " ")).exists() | (left_s < 0)
    query = select(*commands.c["site_id", "station_id", "number", "command"], left_s)
    query = query.where(commands.c.send_by_s.is_not(None), is_due).order_by(commands.c.number)
    found = [
        Claimed(row[0], row[1], row[2], convert(row[3], Command), float(row[4]))
        for row in conn.execute(query.with_for_update(of=commands, skip_locked=True))
    ]
    for claimed in found:
        this = update(commands).filter_by(number=claimed.number)
        conn.execute(
            this.values(send_by_s=None, command=to_builtins(_without_secrets(claimed.command)))
        )
    return [claimed for claimed in found if claimed.left_s > 0]


def _without_secrets(command: Command) -> Command:
    return structs.replace(command, url=command.url and without_login(command.url), driver_id=None)


def finish(conn: Connection, number: int, status: str | None, answer: dict[str, str]) -> None:
    conn.execute(update(commands).filter_by(number=number).values(status=status, answer=answer))


def latest(conn: Connection, site_id: str, limit: int, **known: Any) -> list[CommandRow]:
    query = select(*commands.c[CommandRow.__struct_fields__]).filter_by(site_id=site_id, **known)
    rows = conn.execute(query.order_by(commands.c.number.desc()).limit(limit))
    found = [convert(row, CommandRow, from_attributes=True) for row in rows]
    return [structs.replace(row, command=_without_secrets(row.command)) for row in found]


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(delete(commands).filter_by(site_id=site_id).where(commands.c.at_s < before_s))
