"""XML as tables: ENTSO-E's A44, CAISO OASIS's report, Green Button, or any list of records."""

import io
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from app.files import limits
from app.files.tables.green_button import green_button_table
from app.files.tables.json_tables import document_tables
from app.files.tables.names import quoted
from app.files.tables.stamps import parse_stamp
from app.files.tables.table import Table
from app.model.errors import InputError

_ENTSOE = ["start", "end", "price", "unit", "currency", "area", "market", "sequence", "resolution"]
_OASIS = ["INTERVAL_START_GMT", "INTERVAL_END_GMT", "RESOURCE_NAME", "DATA_ITEM", "VALUE"]
_MARKETS = {"A01": "Day-ahead", "A07": "Intraday"}
_RESOLUTION = re.compile(r"PT([1-9]\d{0,3})([MH])", re.ASCII)


def xml_tables(text: str, name: str, part: str, wanted: str) -> list[Table]:
    root = _parse(text, name)
    if root.tag == "Publication_MarketDocument":
        table = Table(name, _ENTSOE, [], [])
        for number, series in enumerate(root.iterfind("TimeSeries"), 1):
            place = f"{part}TimeSeries {number}"
            for position, row in _series_rows(series, f"{name}, {place}"):
                limits.check(name, len(table.rows) * len(_ENTSOE), limits.MAX_CELLS, "cells")
                table.rows.append(row)
                table.places.append(f"{place} position {position}")
        return [table]
    if root.find(".//IntervalReading") is not None:
        return [green_button_table(root, name, part)]
    if rows := [[_text(item, tag) for tag in _OASIS] for item in root.iter("REPORT_DATA")]:
        places = [f"{part}REPORT_DATA {number}" for number in range(1, len(rows) + 1)]
        return [Table(name, _OASIS, rows, places)]
    if reason := _text(root, "Reason/text") or _text(root, ".//ERR_DESC"):
        raise InputError(name, f"is the publisher's error message: {quoted(reason)}")
    if tables := document_tables({root.tag: _as_json(root)}, name, part, wanted):
        return tables
    raise InputError(name, f"starts with {quoted(root.tag)}, and holds no list of records")


def _as_json(element: Element) -> object:
    """Convert an element to a dict of attributes and children. Repeated tags become a list."""
    text = (element.text or "").strip()
    children: dict[str, list[object]] = {}
    for child in element:
        children.setdefault(child.tag, []).append(_as_json(child))
    fields = element.attrib | {k: v if len(v) > 1 else v[0] for k, v in children.items()}
    return fields | ({element.tag: text} if text else {}) if fields else text


def _parse(text: str, name: str) -> Element:
    if re.match(r"<(!doctype )?html", text, re.IGNORECASE):
        raise InputError(name, "is a web page; download the data file itself")
    limits.check(name, text.count("<"), limits.MAX_ELEMENTS, "tags")
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            limits.check(name, depth, limits.MAX_DEPTH, "levels of nesting")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError(name, "declares a DTD or entities, which are not allowed") from None
    except ParseError as error:
        raise InputError(name, f"is not valid XML: {error}") from None
    root: Element = element
    return root


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def _series_rows(series: Element, where: str) -> Iterator[tuple[int, list[str]]]:
    curve = _text(series, "curveType") or "A01"
    if curve not in ("A01", "A03"):
        raise InputError(where, f"curve type {quoted(curve)} is neither A01 nor A03")
    market = _text(series, "contract_MarketAgreement.type") or "A01"
    sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
    currency = _text(series, "currency_Unit.name")
    labels = [
        f"{currency}/{_text(series, 'price_Measure_Unit.name') or 'MWH'}",
        currency,
        _text(series, "in_Domain.mRID"),
        _MARKETS.get(market, market),
        sequence,
    ]
    for period in series.iterfind("Period"):
        start_s, end_s = (_time_s(period, end, where) for end in ("start", "end"))
        resolution = _text(period, "resolution")
        if not (step := _RESOLUTION.fullmatch(resolution)):
            raise InputError(where, f"resolution {quoted(resolution)} is not in minutes or hours")
        step_s = int(step[1]) * (60 if step[2] == "M" else 3600)
        count = int((end_s - start_s) // step_s)
        limits.check(where, count, limits.MAX_ROWS, "rows")
        prices = _points(period, count, where)
        # On an A03 curve a point holds until the next one, and the last until the period ends.
        positions = range(min(prices), count + 1) if curve == "A03" and prices else sorted(prices)
        price = ""
        for position in positions:
            price = prices.get(position, price)
            ends = (_iso(start_s + step_s * steps) for steps in (position - 1, position))
            yield position, [*ends, price, *labels, resolution]


def _points(period: Element, count: int, where: str) -> dict[int, str]:
    prices: dict[int, str] = {}
    for point in period.iterfind("Point"):
        text = _text(point, "position")
        position = int(text) if text.isdecimal() and len(text) < 10 else 0
        if not 1 <= position <= count:
            raise InputError(where, f"position {quoted(text)} is outside the period")
        if position in prices:
            raise InputError(where, f"position {position} appears twice")
        prices[position] = _text(point, "price.amount")
    return prices


def _time_s(period: Element, end: str, where: str) -> float:
    text = _text(period, f"timeInterval/{end}")
    moment = parse_stamp(text, day_first=True)
    if moment is None or moment.tzinfo is None:
        raise InputError(where, f"the period's {end} {quoted(text)} is not a UTC time")
    return moment.timestamp()


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat()
