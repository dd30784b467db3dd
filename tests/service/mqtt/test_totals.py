import random
from types import SimpleNamespace

import pytest

from app.service.mqtt.totals import Totals, counted


def car(name, kwh, arrival_s=0):
    return SimpleNamespace(session_id=name, charger_id="c", arrival_s=arrival_s, delivered_kwh=kwh)


def test_only_a_power_that_was_known_throughout_is_counted():
    totals = Totals(0, 0)
    for at_s, kw in ((0, 36), (100, 72), (200, None), (300, 36), (9000, 36), (9100, 0)):
        totals = counted(totals, at_s, {} if kw is None else {"import": kw}, [])
    assert totals.kwh == {"import": 2}


def test_a_correction_is_made_up_before_a_total_counts_again():
    totals, shown = Totals(10, 10), []
    for kwh in (3, 5, 4, 5, 6):
        totals = counted(totals, 20, {}, [car("new", kwh, 15), car("from before", 40)])
        shown.append(totals.kwh["connector/c"])
    assert shown == [3, 5, 5, 5, 6]
    for cars in ([car("new", 4, 15)], [], [car("next", 3, 30)]):
        totals = counted(totals, 40, {}, cars)
    assert totals.kwh["cars"] == 7


@pytest.mark.parametrize("seed", range(5))
def test_no_total_falls_whatever_the_clock_and_the_sessions_do(seed):
    chance, totals = random.Random(seed), Totals(0, 0)
    for _ in range(300):
        powers_kw = {"solar": chance.uniform(0, 9)} if chance.random() < 0.8 else {}
        cars = [car(name, chance.uniform(0, 9)) for name in chance.sample("abcd", 2)]
        later = counted(totals, totals.at_s + chance.uniform(-200, 400), powers_kw, cars)
        assert all(later.kwh[name] >= kwh for name, kwh in totals.kwh.items())
        totals = later
    assert totals.kwh["solar"] > 0
