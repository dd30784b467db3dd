"""Notes for the user: how a price file was read, and what looks wrong with the result."""

from collections.abc import Collection, Iterator
from itertools import pairwise

from app.files.prices.times import Stamps
from app.files.prices.units import Unit, in_words
from app.files.tables.names import listed, quoted
from app.files.tables.options import Options
from app.files.tables.stamps import has_zone
from app.files.tables.table import Table
from app.files.tables.zones import overruled
from app.model.pricing.prices import PriceInterval
from app.model.slots import iso

USUAL_PER_MWH = 2, 2000
"""A typical price in the currencies of `_HIGH_VALUE` lies between these."""
_HIGH_VALUE = (None, "EUR", "USD", "GBP", "CHF", "AUD", "NZD", "CAD")


def of_prices(table: Table, column: int, unit: Unit, intervals: list[PriceInterval]) -> str:
    span = f"from {iso(intervals[0].start_s)} to {iso(intervals[-1].end_s)}"
    source = f"{quoted(table.header[column])}, {in_words(unit)}"
    return f"Read {len(intervals):,} prices {span}, in {source}."


def of_times(starts: Stamps | None, ends: Stamps | None, options: Options) -> list[str]:
    lead = starts or ends
    assert lead
    source = f"Each interval's {'start' if starts else 'end'} is from {quoted(lead.heading)}"
    if has_zone(lead.texts[0]):
        return [f"{source}, with its own offset."]
    return [f"{source}, in {lead.zone or options.zone}.", *overruled(lead.zone, options.zone)]


def left_out(whole: Table, chosen: Table, used: Collection[int]) -> Iterator[str]:
    if others := len(whole.rows) - len(chosen.rows):
        yield f"Left out {others:,} rows of other series or of footnotes."
    if unused := [name for i, name in enumerate(whole.header) if name and i not in used]:
        yield f"Other columns: {listed(unused)}."


def warnings(unit: Unit, typical_per_mwh: float, intervals: list[PriceInterval]) -> Iterator[str]:
    low, high = USUAL_PER_MWH
    if unit.currency in _HIGH_VALUE and typical_per_mwh and not low < typical_per_mwh < high:
        yield f"Check the unit: a typical price comes to {typical_per_mwh:g} per MWh."
    yield from gaps([(interval.start_s, interval.end_s) for interval in intervals])


def gaps(spans: list[tuple[float, float]], what: str = "Gaps") -> Iterator[str]:
    if found := [end_s for (_, end_s), (start_s, _) in pairwise(spans) if start_s > end_s]:
        yield f"{what}: {len(found):,}, the first at {iso(found[0])}."
