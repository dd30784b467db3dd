"""The switch for outside connections. A restore turns it off, so that a copy calls no server."""

from sqlalchemy import Connection, exists, select, update

from app.store.postgres.tables import installation

IS_OFF = exists().where(installation.c.connections_off)


def is_off(conn: Connection) -> bool:
    return bool(conn.scalar(select(IS_OFF)))


def switch_on(conn: Connection) -> bool:
    """Allow outside connections, and return whether they were off."""
    off = update(installation).where(installation.c.connections_off)
    return bool(conn.execute(off.values(connections_off=False)).rowcount)
