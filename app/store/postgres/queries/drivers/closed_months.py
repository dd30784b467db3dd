"""The bills of months that were closed. Their amounts never change."""

from msgspec import json, structs
from sqlalchemy import Connection, insert, select, update

from app.model.drivers.bills import Bill, MonthBills
from app.store.postgres.tables import closed_months


def between(conn: Connection, site_id: str, first: str, last: str) -> dict[str, MonthBills]:
    query = select(closed_months.c.month, closed_months.c.bills).filter_by(site_id=site_id)
    rows = conn.execute(query.where(closed_months.c.month.between(first, last)))
    return {month: json.decode(stored, type=MonthBills) for month, stored in rows}


def add(conn: Connection, site_id: str, closed: MonthBills) -> None:
    stored = json.encode(closed).decode()
    conn.execute(insert(closed_months).values(site_id=site_id, month=closed.month, bills=stored))


def forget_driver(conn: Connection, site_id: str, driver_id: str) -> None:
    """Remove a driver's id, name and unit from every closed bill."""
    for month, closed in between(conn, site_id, "0", "9").items():
        bills = [
            Bill(None, None, None, own.price_group, own.lines)
            if own.driver_id == driver_id
            else own
            for own in closed.bills
        ]
        if bills != closed.bills:
            stored = json.encode(structs.replace(closed, bills=bills)).decode()
            this = update(closed_months).filter_by(site_id=site_id, month=month)
            conn.execute(this.values(bills=stored))
