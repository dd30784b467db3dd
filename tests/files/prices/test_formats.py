"""Each publisher's layout, with made-up prices, read at a site in another zone."""

import json
from datetime import UTC, datetime

import pytest

from app.files.prices.read import read_prices
from app.model.errors import InputError


def read(text, column=None):
    return [
        (
            f"{datetime.fromtimestamp(i.start_s, UTC):%d %H:%M}",
            (i.end_s - i.start_s) / 60,
            i.price_per_mwh,
        )
        for i in read_prices(text.encode(), "f", timezone="Asia/Tokyo", column=column).intervals
    ]


def series(points, curve="A03", resolution="PT60M", hours=(0, 4), sequence=None):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><curveType>{curve}</curveType><currency_Unit.name>EUR</currency_Unit.name>"
        + (f"<{tag}>{sequence}</{tag}>" if sequence else "")
        + f"<Period><timeInterval><start>2025-06-02T0{hours[0]}:00Z</start>"
        f"<end>2025-06-02T0{hours[1]}:00Z</end></timeInterval><resolution>{resolution}</resolution>"
        + "".join(
            f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
            for position, price in points.items()
        )
        + "</Period></TimeSeries>"
    )


def a44(*parts):
    return (
        f'<Publication_MarketDocument xmlns="urn:x">{"".join(parts)}</Publication_MarketDocument>'
    )


def test_an_omitted_point_repeats_on_an_a03_curve_and_is_a_gap_on_a01():
    assert [price for *_, price in read(a44(series({3: 7, 1: 5})))] == [5, 5, 7, 7]
    assert read(a44(series({1: 5, 3: 7}, "A01"))) == [("02 00:00", 60, 5), ("02 02:00", 60, 7)]


def test_entsoe_series_join_across_a_change_of_resolution():
    text = a44(series({1: 5}, hours=(0, 1)), series({1: 6}, resolution="PT30M", hours=(1, 2)))
    assert read(text) == [("02 00:00", 60, 5), ("02 01:00", 30, 6), ("02 01:30", 30, 6)]


@pytest.mark.parametrize(
    ("other", "choice"), [({"sequence": 2}, "Sequence 2"), ({"resolution": "PT15M"}, "PT15M")]
)
def test_entsoe_series_for_the_same_time_need_a_choice(other, choice):
    text = a44(series({1: 5}), series({1: 6}, **other))
    with pytest.raises(InputError, match=f"{choice}'; choose one with --column"):
        read(text)
    assert {price for *_, price in read(text, choice)} == {6}


def test_entsoe_csv_through_both_changes_of_the_clocks():
    text = """"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"
"30.03.2025 01:00 - 30.03.2025 02:00","1","EUR"
"30.03.2025 02:00 - 30.03.2025 03:00","",""
"30.03.2025 03:00 - 30.03.2025 04:00","2","EUR"
"26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)","3","EUR"
"26/10/2025 02:45:00 (CET) - 26/10/2025 03:00:00","4","EUR"
"""
    assert read(text) == [
        ("30 00:00", 60, 1),
        ("30 01:00", 60, 2),
        ("26 00:45", 15, 3),
        ("26 01:45", 15, 4),
    ]


@pytest.mark.parametrize("price", ["MW", "VALUE", "PRC"])
def test_oasis_gives_the_whole_price_of_one_node(price):
    span = "2025-06-02T07:00:00-00:00,2025-06-02T07:05:00-00:00,2025-06-02"
    head = f"INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,NODE_ID,NODE,LMP_TYPE,POS,{price}\n"
    rows = [
        f"{span},{node},{node},{kind},0,{value}\n"
        for node, kind, value in [("A_N1", "MCC", 1), ("A_N1", "LMP", 2), ("B_N1", "LMP", 3)]
    ]
    text = head + "".join(rows)
    with pytest.raises(InputError, match="'A_N1', 'B_N1'"):
        read(text)
    assert read(text, "a_n1") == [("02 07:00", 5, 2)]
    assert read(text, "A_N1, MCC") == [("02 07:00", 5, 1)]
    with pytest.raises(InputError, match="no LMP rows"):
        read(head + rows[0], "A_N1")


def test_oasis_xml():
    items = "".join(
        f"<REPORT_DATA><DATA_ITEM>{item}</DATA_ITEM><VALUE>{value}</VALUE>"
        "<INTERVAL_START_GMT>2025-06-02T07:00:00-00:00</INTERVAL_START_GMT>"
        "<INTERVAL_END_GMT>2025-06-02T08:00:00-00:00</INTERVAL_END_GMT></REPORT_DATA>"
        for item, value in [("LMP_ENE_PRC", 1), ("LMP_PRC", 2)]
    )
    assert read(f"<OASISReport>{items}</OASISReport>") == [("02 07:00", 60, 2)]


def test_eia_stamps_are_ends_in_utc():
    text = """Prices ($/megawatt)
UTC Timestamp (Interval Ending),Local Timestamp Pacific Time (Interval Beginning),X LMP,X (Loss)
2025-06-02 07:05:00,2025-06-02 00:00:00,1,9
2025-06-02 07:10:00,2025-06-02 00:05:00,2,9
"""
    assert read(text) == [("02 07:00", 5, 1), ("02 07:05", 5, 2)]


def test_aemo_stamps_are_ends_in_market_time_and_shorten_in_october_2021():
    text = """REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE
SA1,2021/10/01 00:00:00,900,1,TRADE
SA1,2021/10/01 00:05:00,900,2,TRADE
SA1,2021/10/01 00:15:00,900,3,TRADE
"""
    assert read(text) == [("30 13:30", 30, 1), ("30 14:00", 5, 2), ("30 14:10", 5, 3)]


def test_smard_lists_the_repeated_hour_twice():
    head = (
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;Österreich [€/MWh]\n"
    )
    text = head + "".join(f"Oct 26, 2025 2:00 AM;Oct 26, 2025 3:00 AM;9.5;{p}\n" for p in (1, 2))
    assert read(text, "osterreich") == [("26 00:00", 60, 1), ("26 01:00", 60, 2)]


def test_nord_pool_areas():
    span = {"deliveryStart": "2025-06-02T00:00:00Z", "deliveryEnd": "2025-06-02T00:15:00Z"}
    text = json.dumps(
        {
            "currency": "NOK",
            "blockPriceAggregates": [span | {"averagePricePerArea": {"NO1": {"average": 9}}}],
            "multiAreaEntries": [span | {"entryPerArea": {"NO1": 1.234, "NO2": 2}}],
        }
    )
    with pytest.raises(InputError, match=r"NO1.*NO2.*--column"):
        read(text)
    assert read(text, "no1") == [("02 00:00", 15, 1.234)]


def test_awattar_states_the_unit_in_each_entry():
    entry = {"start_timestamp": 1748822400000, "end_timestamp": 1748826000000, "marketprice": 5}
    assert read(json.dumps({"data": [entry | {"unit": "Eur/MWh"}]})) == [("02 00:00", 60, 5)]


def test_octopus_pence_include_vat():
    span = {"valid_from": "2025-06-02T00:00:00Z", "valid_to": "2025-06-02T00:30:00Z"}
    text = json.dumps({"results": [span | {"value_exc_vat": 20, "value_inc_vat": 21}]})
    assert read(text) == [("02 00:00", 30, 210)]
    assert read(text, "exc vat") == [("02 00:00", 30, 200)]
    assert read("2025-06-02T00:00:00Z,01:00,C,London,21\n") == [("02 00:00", 30, 210)]
