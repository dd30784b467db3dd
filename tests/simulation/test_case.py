from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from app.backtest.coverage import priced_case
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import HISTORY_SLOTS, PriceInterval
from app.model.site.settings import Site
from app.simulation.case import Case

OSLO = Site(timezone="Europe/Oslo")


def at(stamp):
    return datetime.fromisoformat(stamp).replace(tzinfo=ZoneInfo("Europe/Oslo")).timestamp()


def stay(day, said=None):
    return Stay(day, "bay", at(f"{day} 08:00"), at(f"{day} 16:00"), 20, 11, said)


def prices(start, end):
    return [PriceInterval(at(start), at(end), 50)]


def test_stays_are_fitted_to_the_grid_and_the_changes_counted():
    t = at("2026-05-04")
    stays = [Stay("a", "1", t + 10, t + 950, 9, 12), Stay("b", "2", t + 10, t + 500, 1, 12)]
    case = Case.build(stays, [])
    assert case.stays == [Stay("a", "1", t + 300, t + 900, 2, 12)]
    assert [note[:18] for note in case.notes] == ["1 session left out", "1 session cut to t"]


def test_only_the_known_slots_have_true_prices():
    case = Case.build([stay("2026-05-04")], prices("2026-05-01", "2026-05-09"), known_slots=3)
    ahead = case.known_at(case.first_slot + 5).actual[HISTORY_SLOTS:]
    assert np.flatnonzero(~np.isnan(ahead)).tolist() == [0, 1, 2]


def test_prices_of_another_period_are_refused_with_both_spans():
    with pytest.raises(InputError, match=r"2025-01-07 08:00.*2026-05-01 00:00.*--align"):
        priced_case(OSLO, [stay("2025-01-07")], prices("2026-05-01", "2026-05-09"), [], 12)


def test_a_session_with_a_gap_in_its_prices_is_left_out_and_counted():
    gappy = prices("2026-05-01", "2026-05-05 12:00") + prices("2026-05-05 12:05", "2026-05-09")
    case = priced_case(OSLO, [stay("2026-05-04"), stay("2026-05-05")], gappy, [], 12)
    assert case.stays == [stay("2026-05-04")]
    assert case.notes[0].startswith("1 of 2 sessions left out")


def test_a_time_of_use_tariff_needs_no_posted_price():
    site = Site(tariff={"periods": [{"price_per_mwh": 80}]})
    old = prices("2020-05-01", "2020-05-09")
    case = priced_case(site, [stay("2026-05-04")], old, old, 12)
    assert len(case.stays) == 1
    assert "covers none of the sessions" in case.notes[0]


@pytest.mark.parametrize(
    ("span", "day"),
    [
        (("2026-05-01", "2026-05-08"), "2026-05-05"),  # from winter time to summer time
        (("2019-07-01", "2020-07-01"), "2020-01-07"),  # the same time of year, if there is a choice
        (("2023-01-01", "2026-01-01"), "2025-01-07"),
    ],
)
def test_aligning_keeps_the_weekday_and_the_local_time(span, day):
    stays = [stay("2025-01-07", at("2025-01-07 17:00"))]
    (moved,) = priced_case(OSLO, stays, prices(*span), [], 12, align=True).stays
    times = moved.arrival_s, moved.departure_s, moved.stated_departure_s
    assert times == tuple(at(f"{day} {hour}:00") for hour in ("08", "16", "17"))
