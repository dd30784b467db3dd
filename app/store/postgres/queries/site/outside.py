"""The switch that a restore turns off, so that a copy calls no other server."""

from sqlalchemy import Connection, exists, select, update

from app.store.postgres.tables import installation

IS_OFF = exists().where(installation.c.connections_off)


def is_off(conn: Connection) -> bool:
    return bool(conn.scalar(select(IS_OFF)))


def switch_on(conn: Connection) -> bool:
    """Return whether it was off."""
    off = update(installation).where(installation.c.connections_off)
    return bool(conn.execute(off.values(connections_off=False)).rowcount)
