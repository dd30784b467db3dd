"""Publishers' formats: the facts, such as unit and time zone, that their files leave out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from app.files.tables.stamps import is_clock
from app.files.tables.table import Table

# 2021-10-01 00:00 in market time, when settlement went from 30 minutes to 5.
_AEMO_FIVE_MINUTES_S = 1_633_010_400
_ONTARIO = "(hoep|ontariozonalprice).*"


@dataclass(frozen=True)
class Format:
    """One publisher's format. Column names are patterns for `names.key`."""

    marks: tuple[str, ...] = ()
    """The columns that identify this format."""
    price: str | None = None
    unit: str | None = None
    zone: str = ""
    date_order: str | None = None
    ending: str | None = None
    """A time column that holds each interval's end without saying so."""
    ending_if: Callable[[Table], bool] | None = None
    """Whether a table's one time column holds ends."""
    label: str | None = None
    """The series to take, unless another is asked for."""
    length_s: Callable[[float], float] | None = None
    """The length of the interval with this stamp."""


FORMATS = {
    "CAISO OASIS": Format(
        marks=("intervalstart(time)?gmt", "lmptype|(xml)?dataitem"),
        price="mw|value|(lmp)?prc",
        unit="USD/MWh",
    ),
    "ENTSO-E": Format(marks=("mtu.*",), price="dayaheadprice.*", unit="MWh", date_order="dmy"),
    "Nord Pool API": Format(marks=("entryperarea.+",), price="entryperarea.+", unit="MWh"),
    "Nord Pool export": Format(
        marks=("deliverystartcet", "deliveryendcet"), unit="MWh", date_order="dmy"
    ),
    "AEMO": Format(
        marks=("settlementdate", "rrp(aud)?(mwh)?"),
        price="rrp(aud)?(mwh)?",
        unit="AUD/MWh",
        zone="UTC+10",
        ending="settlementdate",
        length_s=lambda end_s: 1800 if end_s <= _AEMO_FIVE_MINUTES_S else 300,
    ),
    "SMARD": Format(
        marks=(
            "datum(von)?|(start)?date",
            ".*mwh(original|berechnete|calculated).*|(deutschland|germany)luxemb.*mwh",
        ),
        zone="Europe/Berlin",
    ),
    "NYISO": Format(
        marks=("timestamp", "ptid", "lbmp.*"),
        zone="America/New_York",
        date_order="mdy",
        # Day ahead it stamps each hour's start; in real time, each interval's end, to the second.
        ending_if=lambda table: (
            any(cell.count(":") == 2 for cell in table.probe(0))
            and any(":00:00" not in cell for cell in table.probe(0))
        ),
    ),
    "ISO New England": Format(
        marks=("hourending", "locationid", "locationalmarginalprice"),
        unit="USD/MWh",
        zone="America/New_York",
        date_order="mdy",
    ),
    "MISO real time": Format(
        marks=("mkthourest", "lmp"), price="lmp", zone="UTC-5", date_order="mdy"
    ),
    "IESO": Format(marks=("date", "hour", _ONTARIO), price=_ONTARIO, unit="CAD/MWh", zone="UTC-5"),
    "GME": Format(
        marks=("data", "mercato", "ora"), price="pun", unit="EUR/MWh", zone="Europe/Rome"
    ),
    "Elering": Format(
        marks=("ajatempelutc", "nps.+"), price="nps.+", unit="EUR/MWh", zone="Europe/Tallinn"
    ),
    "Red Eléctrica": Format(marks=("value", "percentage", "datetime"), price="value"),
    "Tibber": Format(marks=("startsat", "total"), price="total", unit="kWh"),
    "Amber": Format(
        marks=("perkwh", "spotperkwh"), price="perkwh", unit="AUD cents/kWh", label="general"
    ),
    "Octopus API": Format(
        marks=("validfrom", "valueincvat"), price="valueincvat", unit="GBP pence/kWh"
    ),
    "Octopus export": Format(marks=("periodfrom", "agileimport.*"), price="agileimport.*"),
    "Octopus from energy-stats.uk": Format(
        marks=("agileregion",), unit="GBP pence/kWh", zone="UTC", length_s=lambda _: 1800
    ),
}


def format_of(table: Table) -> Format:
    for known in FORMATS.values():
        if all(columns_named(table, mark) for mark in known.marks):
            return known
    return Format()


def columns_named(table: Table, pattern: str | None) -> list[int]:
    return [i for i, name in enumerate(table.keys) if pattern and re.fullmatch(pattern, name)]


def with_header(table: Table) -> Table:
    """Name the columns of energy-stats.uk's files, which have no header."""
    if table.has_header or len(table.header) < 5:
        return table
    _, clock, region, *_ = table.rows[0]
    if not (is_clock(clock) and len(region) == 1 and "A" <= region.upper() <= "P"):
        return table
    header = ["start", "local clock", "Agile region", "region name", "price", *table.header[5:]]
    return replace(table, header=header, has_header=True)
