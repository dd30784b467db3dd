"""What made-up events mean. Times are in minutes from the test's start."""

import math
import random

import numpy as np
import pytest

from app.feeds.openadr import reports, signals
from app.feeds.openadr.models import Event, parse
from app.feeds.openadr.timing import timing_of
from app.model.errors import InputError
from app.model.grid.openadr import Vtn
from app.model.slots import slot_of
from tests.conftest import START_S
from tests.feeds.openadr.vtn import LIMIT, described, event, interval, period

VTN = Vtn(url="http://127.0.0.1/", level_kw=(30, 20, 0))
NOW, DAY = "0001-01-01T00:00:00", 1440


def minutes(time_s):
    return (time_s - START_S) / 60


def timed(sent, version="3.1", seen=0):
    read, seen_s = parse(Event, sent), START_S + 60 * seen
    return signals.Timed(read, timing_of(read, version, seen_s), seen_s)


def limits(sent, now=0, seed="seed", **options):
    found = signals.limits(timed(sent, **options), VTN, seed, signals.window(START_S + 60 * now))
    return [(minutes(each.start_s), minutes(each.end_s), each.limit_kw) for each in found]


def test_an_interval_with_no_period_takes_the_events_length_and_follows_whatever_its_id():
    intervals = [
        interval(9, LIMIT, 10),
        interval(2, LIMIT, 20, period(duration="PT2H")),
        interval(5, LIMIT, 30),
        interval(0, LIMIT, 40, period(600)),
    ]
    assert limits(event("e", intervals=intervals)) == [
        *((0, 60, 10), (60, 180, 20), (180, 240, 30), (600, 660, 40))
    ]


@pytest.mark.parametrize("now", [NOW, "0001-01-01", "0001-01-01T00:00:00Z", "0000-00-00"])
def test_the_first_day_of_time_means_now_or_after_the_last_and_p9999y_means_for_ever(now):
    intervals = [interval(0, LIMIT, 10, period(now)), interval(1, LIMIT, 5, period(now, "P9999Y"))]
    sent = event("e", start=now, intervals=intervals)
    assert limits(sent, seen=7, now=30) == [(7, 67, 10), (67, math.inf, 5)]
    assert limits(sent, seen=7, now=900 * DAY) == [(67, math.inf, 5)]
    assert limits(event("e", start=30, intervals=intervals))[0] == (30, 90, 10)
    for version in ("3.0", "3.1"):
        assert limits(sent | {"intervalPeriod": period(now, "PT0S")}, version=version) == []


def test_no_length_means_no_end_and_so_does_a_length_of_zero_in_3_0():
    intervals = [interval(0, LIMIT, 10), interval(1, LIMIT, 5, period(30))]
    open_ended = [(0, 30, 10), (30, math.inf, 5)]
    assert limits(event("e", each=None, intervals=intervals)) == open_ended
    assert limits(event("e", each="PT0S", intervals=intervals), version="3.0") == open_ended
    assert limits(event("e", each="PT0S", intervals=intervals)) == []
    assert limits(event("e", values=[1], each="P1M")) == [(0, 31 * DAY, 1)]


def test_several_values_split_their_interval_evenly_even_where_it_is_cut():
    sent = event("e", values=[[10, 20, 30]], each="PT3H")
    assert limits(sent) == [(0, 60, 10), (60, 120, 20), (120, 180, 30)]
    assert limits(sent | {"duration": "PT90M"}) == [(0, 60, 10), (60, 90, 20)]


def test_equal_neighbours_are_one_limit():
    assert limits(event("e", values=[9, [9, 4], 4, 9])) == [(0, 90, 9), (90, 180, 4), (180, 240, 9)]


def test_an_events_duration_repeats_or_cuts_its_intervals():
    sent = event("e", values=[10, 20])
    assert limits(sent | {"duration": "PT30M"}) == [(0, 30, 10)]
    assert limits(sent | {"duration": "PT150M"}) == [(0, 60, 10), (60, 120, 20), (120, 150, 10)]
    assert limits(sent | {"duration": "PT0S"}) == limits(sent)
    later = limits(sent | {"duration": "P9999Y"}, now=3000 * DAY)
    assert len(later) == 5 * 24 and (3000 * DAY + 60, 3000 * DAY + 120, 20) in later


def test_repeats_leave_no_gap_and_no_overlap():
    chance = random.Random(1)
    for _ in range(40):
        lengths = [chance.choice([15, 50, 60, 700]) for _ in range(chance.randint(1, 5))]
        intervals = [interval(0, LIMIT, [1, 2], period(duration=f"PT{n}M")) for n in lengths]
        now = chance.randrange(2 * DAY, 500 * DAY)
        starts, ends, _ = zip(
            *limits(event("e", intervals=intervals, duration="P9999Y"), now), strict=True
        )
        assert starts[1:] == ends[:-1] and starts[0] <= now - DAY and ends[-1] >= now + 3 * DAY


def test_a_random_start_is_one_offset_that_stays_between_polls_and_differs_between_sites():
    sent = event("e", values=[10, 20], intervalPeriod=period(60, "PT1H", randomizeStart="PT10M"))
    offsets = []
    for seed in map(str, range(40)):
        first, second = limits(sent, seed=seed)
        assert limits(sent, seed=seed, now=DAY, seen=5) == [first, second]
        assert first[1] == second[0] and second[1] - first[0] == pytest.approx(120)
        offsets.append(first[0] - 60)
    assert -10 <= min(offsets) < -7 and 7 < max(offsets) <= 10


def test_simple_levels_take_the_sites_table_and_level_0_is_no_limit():
    assert limits(event("e", "SIMPLE", [0, 1, 3])) == [(60, 120, 30), (120, 180, 0)]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"payloadDescriptors": described(LIMIT, "AMPS")}, "is in AMPS, and only KW"),
        ({"values": [-1]}, "-1 is not from 0"),
        ({"values": [math.nan]}, "nan is not from 0"),
        ({"values": [True]}, "'True' is not a number"),
        ({"values": [[]]}, "has no value"),
        ({"values": [[1, 2]], "each": "P9999Y"}, "cannot split"),
        ({"values": [1, 2], "each": "P9999Y"}, "intervals.1: follows an interval that has no end"),
        ({"kind": "SIMPLE", "values": [1.5]}, "1.5 is not 0, 1, 2 or 3"),
        ({"start": "2026-05-04T08:00:00"}, "is not a time with an offset"),
        ({"start": None}, "intervalPeriod.start: is required"),
        ({"each": "-PT1H"}, "is not a duration"),
        ({"each": "PT1S", "duration": "P9999Y"}, "has more than 10,000"),
        ({"intervals": [{"id": 0}]}, "intervals.0.payloads: is required"),
    ],
)
def test_an_event_that_cannot_be_read_is_refused_with_its_cause(changes, said):
    with pytest.raises(InputError, match=said):
        limits(event("e", **{"values": [5]} | changes))


def due(now, values=(1,) * 6, seen=0, more=None, **descriptor):
    """Each report that is due by `now`: when, and its intervals' ids."""
    asked = [{"payloadType": "USAGE"} | descriptor]
    one = timed(event("e", values=values, reportDescriptors=asked, **more or {}), seen=seen)
    now_s = START_S + 60 * now
    load = reports.Load(signals.window(now_s), slot_of(now_s), np.zeros(0))
    found = reports.due(one, one.event.report_descriptors[0], load, now_s, 0)
    return [(minutes(each.due_s), [i.id for i in each.intervals]) for each in found]


def test_reports_are_due_as_in_the_user_guides_examples():
    assert (due(359), due(360)) == ([], [(360, [0, 1, 2, 3, 4, 5])])
    periodic = {"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3}
    assert due(999, **periodic) == [(120, [0, 1]), (240, [2, 3]), (360, [4, 5])]
    assert due(999, seen=250, **periodic) == [(240, [2, 3]), (360, [4, 5])]
    assert due(999, **periodic | {"repeat": 1}) == [(120, [0, 1])]
    assert due(999, frequency=4, repeat=-1) == [(240, [0, 1, 2, 3]), (360, [4, 5])]
    looping = {"values": [1, 1], "more": {"duration": "P9999Y"}, "repeat": -1}
    assert due(250, **looping) == [(120, [0, 1]), (240, [0, 1])]
    rolling = {"startInterval": 0, "numIntervals": 3, "frequency": 1, "historical": False}
    assert [due(now, repeat=3, **rolling) for now in (-1, 0, 70)] == [
        *([], [(0, [0, 1, 2])], [(60, [1, 2, 3])])
    ]


def test_an_event_with_no_intervals_that_end_is_reported_on_implied_ones():
    assert due(130, values=[], repeat=-1) == [(60, [0]), (120, [0])]
    assert due(130, values=[], numIntervals=2) == [(120, [0, 1])]
    assert due(31, values=[5], more={"each": "P9999Y"}, repeat=-1) == [(15, [0]), (30, [0])]
    assert due(130, values=[], more={"start": NOW, "each": "PT0S"}, repeat=-1) == []
