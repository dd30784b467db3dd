"""Reads and writes the list of drivers as a spreadsheet."""

from typing import Any

from app.files.records import number_in, read_records
from app.model.drivers.drivers import Driver
from app.model.errors import InputError
from app.model.values import Name

COLUMNS = (
    *("driver_id", "name", "unit", "email", "language", "cards", "price_group", "battery_kwh"),
    *("blocked", "lend_kwh", "solar_only"),
)
CARD_SEPARATOR = "|"


class _Row(Driver):
    driver_id: Name


def read_drivers(data: bytes, name: str) -> list[tuple[str, dict[str, Any]]]:
    """Return each driver's id and settings.

    Only settings that have a column are returned. An empty cell resets its setting.
    """
    seen = set[str]()

    def parse(cells: dict[str, str]) -> tuple[str, dict[str, Any]]:
        given: dict[str, Any] = {column: cell for column, cell in cells.items() if cell}
        given["cards"] = [
            c.strip() for c in given.get("cards", "").split(CARD_SEPARATOR) if c.strip()
        ]
        given |= {
            column: number_in(given.get(column, "")) for column in ("battery_kwh", "lend_kwh")
        }
        row = _Row.model_validate(given)
        if row.driver_id.lower() in seen:
            raise InputError("driver_id", "appears twice")
        seen.add(row.driver_id.lower())
        return row.driver_id, {c: getattr(row, c) for c in cells if c != "driver_id"}

    return read_records(data, name, COLUMNS, parse)


def as_row(driver_id: str, driver: Driver) -> dict[str, Any]:
    return dict(driver) | {"driver_id": driver_id, "cards": CARD_SEPARATOR.join(driver.cards)}
