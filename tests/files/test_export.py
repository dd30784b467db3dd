import csv
import io
from datetime import UTC, datetime
from itertools import count, islice

from hypothesis import given, settings
from hypothesis import strategies as st

from app.files.export import csv_lines


def test_formulas_become_text_and_numbers_stay_numbers():
    row = ["=1+1", "@x", "-1+1", -1.5, -1e-07, None, datetime(2025, 1, 2, tzinfo=UTC), "a,b"]
    assert list(csv_lines(["+h"], [row])) == [
        "'+h\n",
        "'=1+1,'@x,'-1+1,-1.5,-1e-07,,2025-01-02T00:00:00Z,\"a,b\"\n",
    ]


def test_rows_are_streamed():
    assert list(islice(csv_lines(["n"], ([n] for n in count())), 3)) == ["n\n", "0\n", "1\n"]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.text('=+-@ \t\r\n;,"a', max_size=6), min_size=1, max_size=3))
def test_no_cell_starts_a_formula_whatever_the_separator(row):
    text = "".join(csv_lines(["h"], [row]))
    for separator in ",;\t":
        for cells in csv.reader(io.StringIO(text, newline=""), delimiter=separator):
            assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
