import pytest

from app.files.building import read_building
from app.model.errors import InputError


def read(header, *cells):
    rows = [f"2026-05-04T08:{15 * n:02}:00Z,{row}" for n, row in enumerate(cells)]
    found = read_building("\n".join([f"start,{header}", *rows]).encode(), "b.csv").intervals
    return [(i.end_s - i.start_s, i.load_kw, i.solar_kw) for i in found]


def test_power_or_energy_in_any_unit_becomes_kw():
    assert read("load_kw,solar_kw", "4,1.5", "5,") == [(900, 4, 1.5), (900, 5, None)]
    assert read("PV (W),Consumption (kWh)", "500,1", "0,2") == [(900, 4, 0.5), (900, 8, 0)]
    assert read("load,solar\n,kW,W", "4,500", "5,0") == [(900, 4, 0.5), (900, 5, 0)]


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("load", "4", "column 'load': states no unit"),
        ("load_kw", "much", "row 3: 'much' is not a power"),
        ("solar_kw", "-7", "row 3: solar output is below zero"),
        ("price", "4", "neither load_kw nor solar_kw"),
    ],
)
def test_a_fault_is_named(header, cell, message):
    with pytest.raises(InputError, match=message):
        read(header, "1", cell, "1")
