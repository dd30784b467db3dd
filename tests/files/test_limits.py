import io
import zipfile

import pytest

from app.files import limits
from app.files.prices.read import read_prices
from app.files.sessions.read import read_sessions
from app.model.errors import InputError

TABLE = b"start,price_per_mwh\n" + b"2025-01-20T00:00Z,1\n" * 20


def zipped(name, data, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize("reader", [read_prices, read_sessions])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"start,price\n", "no rows"),
        (b"[" * 100_000, "nesting"),
        (b'{"a":' * 40 + b"1" + b"}" * 40, "nesting"),
        (b"<a>" * 40, "nesting"),
        (b'{"a":' + b"1" * 5000 + b"}", "digits"),
        (b'{"a": 1,}', "not valid JSON"),
        (b'<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>', "entities"),
        (b"<!DOCTYPE html><p>", "web page"),
        (b"<Ack><Reason><text>No data</text></Reason></Ack>", "error message: 'No data'"),
        (b"a," * 2000, "columns"),
        (b'time,note,x\n2025-01-20,"a,1\n2025-01-21,b,2\n', "row 2: a quote is left open"),
        (b"\xd0\xcf\x11\xe0", "save it as CSV"),
        (zipped("a.csv", TABLE)[:-30], "damaged"),
        (zipped("xl/workbook.xml", b"<"), "damaged"),
        (zipped("a.csv", TABLE, zipfile.ZIP_BZIP2), "unpack it first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_table_is_refused(reader, data, message):
    with pytest.raises(InputError, match=message):
        reader(data, "f")


@pytest.mark.parametrize(
    ("limit", "what"),
    [
        ("MAX_FILE_BYTES", "bytes"),
        ("MAX_UNPACKED_BYTES", "bytes when unpacked"),
        ("MAX_ROWS", "rows"),
        ("MAX_CELLS", "cells"),
    ],
)
def test_a_limit_is_named(monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 15)
    with pytest.raises(InputError, match=f"more than 15 {what},"):
        read_prices(zipped("a.csv", TABLE), "f")
