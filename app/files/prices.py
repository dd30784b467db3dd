"""Price files."""

import csv
from datetime import datetime

from app.model.prices import PriceInterval


def read_prices(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
) -> list[PriceInterval]:
    rows = list(csv.DictReader(data.decode().splitlines()))
    starts = [datetime.fromisoformat(row["start"]).timestamp() for row in rows]
    step = starts[1] - starts[0]
    return [
        PriceInterval(start, start + step, float(row["price_per_mwh"]))
        for start, row in zip(starts, rows, strict=True)
    ]
