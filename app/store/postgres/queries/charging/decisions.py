"""Every live decision and its setpoints."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct, structs
from sqlalchemy import Connection, delete, func, insert, select, true, tuple_

from app.model.results import Reason, Setpoint
from app.store.postgres.tables import decisions, setpoints


class Decision(Struct, frozen=True):
    site_id: str
    serial: int
    slot: int
    revision: int
    at_s: float
    cause: str
    policy: str
    degraded: tuple[str, ...]
    safety_acted: bool


class PastSetpoint(Struct, frozen=True):
    decision: Decision
    position: int
    setpoint: Setpoint


_INSERT = insert(decisions)
_COPY = f"COPY setpoints ({', '.join(setpoints.c.keys())}) FROM STDIN (FORMAT BINARY)"
_TYPES = ["text", "int8", "int4", "text", "text", "float8", "float8", "float8", "float8", "int2"]


def add(conn: Connection, decision: Decision, points: Sequence[Setpoint]) -> None:
    conn.execute(_INSERT, structs.asdict(decision))
    if not points:
        return
    driver: Any = conn.connection.driver_connection
    site_id, serial = decision.site_id, decision.serial
    with driver.cursor() as cursor, cursor.copy(_COPY) as copy:
        copy.set_types(_TYPES)
        for position, p in enumerate(points):
            given = p.power_kw, p.current_a, p.fallback_kw, p.valid_until_s, int(p.reason)
            copy.write_row((site_id, serial, position, p.charger_id, p.session_id, *given))


def next_revision(conn: Connection, site_id: str, slot: int) -> int:
    here = (decisions.c.site_id == site_id) & (decisions.c.slot == slot)
    last = conn.scalar(select(func.max(decisions.c.revision)).where(here))
    return 0 if last is None else int(last) + 1


def last_settings_slot(conn: Connection, site_id: str, first_slot: int) -> int:
    """Return the slot of the latest change of settings, but none before `first_slot`."""
    query = select(func.max(decisions.c.slot)).where(
        decisions.c.site_id == site_id,
        decisions.c.slot >= first_slot,
        decisions.c.cause == "settings",
    )
    return int(conn.scalar(query) or first_slot)


def history(
    conn: Connection,
    site_id: str,
    slots: range,
    *,
    charger_id: str | None,
    session_id: str | None,
    after: tuple[int, int],
    limit: int,
) -> list[PastSetpoint]:
    """Return setpoints by slot and revision, from just past `after`, a (serial, position).

    That is the order of serials too, unless the clock has been set back.
    """
    d, s = decisions.c, setpoints.c
    here = d.site_id == site_id
    resumed = conn.execute(select(d.slot, d.revision).where(here, d.serial == after[0])).first()
    first = max((slots.start, 0), tuple(resumed or ()))
    of_decision = (
        select(setpoints)
        .where(
            s.site_id == site_id,
            s.serial == d.serial,
            (s.serial != after[0]) | (s.position > after[1]),
            true() if charger_id is None else s.charger_id == charger_id,
            true() if session_id is None else s.session_id == session_id,
        )
        .order_by(s.position)
        .limit(limit)
        .lateral()
    )
    page = (
        select(of_decision)
        .select_from(decisions.join(of_decision, true()))
        .where(here, tuple_(d.slot, d.revision) >= first, d.slot < slots.stop)
        .order_by(d.slot, d.revision, of_decision.c.position)
        .limit(limit)
    )
    rows = conn.execute(page).all()
    related = select(*decisions.c[Decision.__struct_fields__]).where(
        decisions.c.site_id == site_id, decisions.c.serial.in_({row.serial for row in rows})
    )
    by_serial = {row.serial: Decision(*row) for row in conn.execute(related)}
    return [
        PastSetpoint(
            by_serial[row.serial],
            row.position,
            Setpoint(
                row.charger_id,
                row.session_id,
                row.power_kw,
                row.current_a,
                row.fallback_kw,
                row.valid_until_s,
                Reason(row.reason),
            ),
        )
        for row in rows
    ]


def prune(conn: Connection, site_id: str, before_slot: int) -> None:
    old = (decisions.c.site_id == site_id) & (decisions.c.slot < before_slot)
    serials = func.array(select(decisions.c.serial).where(old).scalar_subquery())
    related = (setpoints.c.site_id == site_id) & (setpoints.c.serial == func.any(serials))
    conn.execute(delete(setpoints).where(related))
    conn.execute(delete(decisions).where(old))
