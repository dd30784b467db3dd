"""What goes wrong at real sites, in backtests. tests/api/test_field.py has the live service."""

from datetime import datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest.figures import load_kw, measure
from app.backtest.offline.optimum import offline
from app.backtest.simulate import simulate
from app.control import readout
from app.files.prices.read import read_prices
from app.model import codec
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.events import BuildingReading, Edit
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.by_slot import generated, realism
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.case import Case

START_S = datetime.fromisoformat("2030-01-07T08:00Z").timestamp()


def case_of(prices, *cars, start_s=START_S, known=600, **realities):
    """Hourly prices; each car is (hours, kWh, kW), on charger c0, c1 and so on."""
    stays = [
        Stay(f"s{n}", f"c{n}", start_s, start_s + hours * 3600, kwh, kw)
        for n, (hours, kwh, kw) in enumerate(cars)
    ]
    intervals = [
        PriceInterval(start_s + n * 3600, start_s + (n + 1) * 3600, price)
        for n, price in enumerate(prices)
    ]
    return structs.replace(Case.build(stays, intervals, (), known), **realities)


def drawn(case, policy="lyapunov", **settings):
    return simulate(case, Site(**settings), policy).drawn_kw


def by_hour(power_kw):
    return pytest.approx(power_kw.reshape(-1, 12).mean(axis=1).tolist(), abs=0.01)


def kwh(drawn_kw):
    return pytest.approx([power_kw.sum() / 12 for power_kw in drawn_kw], abs=0.01)


def wired(*phases, limit_a=32, **charger):
    chargers = [
        {"id": f"c{n}", "circuit": "main", "phases": own, "voltage_v": 230, "max_current_a": 16}
        | charger
        for n, own in enumerate(phases)
    ]
    return {
        "circuits": [{"id": "main", "limit_a": limit_a, "voltage_v": 230}],
        "chargers": chargers,
    }


def tampered(monkeypatch, change):
    """Pass each slot's events through `change(slots since the start, events)`."""
    plain = SimulatedSite.events
    monkeypatch.setattr(
        SimulatedSite,
        "events",
        lambda simulated, slot: change(slot - simulated.case.first_slot, plain(simulated, slot)),
    )


@pytest.mark.parametrize(
    ("midnight", "cheap_hour"), [("2030-03-31T00:00+01:00", 3), ("2030-10-27T00:00+02:00", 5)]
)
def test_a_tariff_keeps_its_local_hours_when_the_clocks_change(midnight, cheap_hour):
    case = case_of([], (7, 7, 7), start_s=datetime.fromisoformat(midnight).timestamp())
    periods = [{"start": "04:00", "end": "05:00", "price_per_mwh": 10}, {"price_per_mwh": 90}]
    (power_kw,) = drawn(case, timezone="Europe/Oslo", tariff={"periods": periods})
    assert [7 * (hour == cheap_hour) for hour in range(7)] == by_hour(power_kw)


def test_a_time_without_an_offset_is_refused():
    with pytest.raises(InputError, match="--timezone"):
        read_prices(b"start,price_per_mwh\n2030-01-07T08:00,1\n2030-01-07T09:00,2\n", "p.csv")


def test_overlapping_price_intervals_are_refused():
    rows = "2030-01-07T08:00Z,2030-01-07T09:00Z,1\n2030-01-07T08:30Z,2030-01-07T09:30Z,2\n"
    with pytest.raises(InputError, match="overlap"):
        read_prices(f"start,end,price_per_mwh\n{rows}".encode(), "p.csv")


@pytest.mark.parametrize("prices", [[-50, -90, -20], [0, 0, 0], [40, 40, 40], []])
def test_negative_zero_flat_and_missing_prices_give_exactly_the_request(prices):
    assert kwh(drawn(case_of(prices, (3, 10, 7)))) == [10]


def test_cars_that_want_the_same_cheap_slot_are_planned_together():
    case = case_of([90, 40, 10], (3, 7, 7), (3, 7, 7))
    assert by_hour(load_kw(case, drawn(case, limit_kw=7))) == [0, 7, 7]


def test_flat_prices_charge_early():
    assert by_hour(drawn(case_of([40] * 3, (3, 7, 7)))[0]) == [7, 0, 0]


@pytest.mark.slow
def test_taper_is_learnt_and_allowed_for():
    case = structs.replace(generated.workplace(START_S - 8 * 3600, 12, days=2), taper=True)
    falling = structs.replace(case.prices, actual=-np.arange(len(case.prices.actual)) / 10)
    case = structs.replace(case, prices=falling, known_slots=200)  # so that every car waits
    drawn_kw = drawn(case, caution=0)
    assert [stay.energy_kwh for stay in case.stays[12:]] == kwh(drawn_kw[12:])
    assert all(power_kw[power_kw > 0][-2] < power_kw.max() for power_kw in drawn_kw[12:])


def test_an_edited_target_is_the_total_for_the_stay(monkeypatch):
    tampered(monkeypatch, lambda n, events: (Edit("s0", energy_kwh=10),) if n == 12 else events)
    assert kwh(drawn(case_of([40] * 4, (4, 20, 7)))) == [10]


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_stay_longer_than_the_horizon_is_served(policy):
    assert kwh(drawn(case_of([40] * 72, (72, 8, 7)), policy, limit_kw=4)) == [8]


def test_a_solve_out_of_time_still_leaves_a_schedule():
    run = simulate(case_of([90, 10], (2, 7, 7)), Site(solve_time_limit_s=0), "lyapunov")
    assert ([7], set(run.degraded_slots)) == (kwh(run.drawn_kw), {"solve_timeout"})


def test_pauses_are_few_and_not_brief():
    prices = [
        PriceInterval(START_S + 300 * n, START_S + 300 * (n + 1), 10 + 80 * (n % 2))
        for n in range(72)
    ]
    case = Case.build(case_of([], (6, 14, 7)).stays, prices)
    (free_kw,) = drawn(case)
    (held_kw,) = drawn(case, max_pauses=2, min_on_minutes=15, min_off_minutes=10)
    free, held = (
        np.diff(np.flatnonzero(np.diff(kw > 0, prepend=0, append=0))) for kw in (free_kw, held_kw)
    )
    assert len(free) > 20
    assert (len(held[1::2]), min(held[:-1:2]) >= 3, min(held[1::2]) >= 2) == (2, True, True)


def test_setpoints_are_whole_amps_from_the_minimum_at_the_real_voltage():
    case, amps = case_of([90, 10, 50], (3, 6, 11), (3, 6, 11), (3, 3, 11)), set()
    site = Site(**wired(["L1"], ["L1"], ["L1"], limit_a=25, min_current_a=8))

    def watch(_, run):
        points = readout.setpoints(site, run)
        amps.update(point.current_a for point in points)
        assert all(p.power_kw == pytest.approx(0.23 * p.current_a) for p in points)

    assert kwh(simulate(case, site, "lyapunov", watch=watch).drawn_kw) == [6, 6, 3]
    assert amps < {0, *range(8, 17)}


def test_building_load_throttles_cars_before_it_stops_any():
    building_kw = np.repeat([0.0, 4.0], [6, 42])
    case = case_of([40] * 4, (4, 6, 11), (4, 6, 11), building_kw=building_kw)
    drawn_kw = drawn(case, "greedy", limit_kw=8, **wired(["L1"], ["L2"]))
    assert (load_kw(case, drawn_kw) + building_kw).max() <= 8
    assert min(power_kw[6:12].min() for power_kw in drawn_kw) >= 1.38


def test_a_crowded_phase_does_not_limit_the_others():
    case = case_of([40] * 4, *[(4, 7, 11)] * 3)
    first_kw = [
        power_kw[0] for power_kw in drawn(case, **wired(["L1"], ["L1"], ["L2"], limit_a=16))
    ]
    assert (first_kw[0] + first_kw[1], first_kw[2]) == pytest.approx((3.68, 3.68))


def test_a_stale_meter_means_a_safe_limit(monkeypatch):
    tampered(
        monkeypatch,
        lambda n, events: tuple(e for e in events if n < 6 or type(e) is not BuildingReading),
    )
    case = case_of([40] * 4, (4, 20, 11), building_kw=np.full(48, 2.0))
    assert drawn(case, limit_kw=10)[0][[5, 7]] == pytest.approx([8, 4])


def test_a_silent_charger_holds_its_setpoint_then_its_fallback_within_the_limit(monkeypatch):
    def lose_one(polling, sessions):
        polling.offline = {"c0"} & set(polling._fetched)

    monkeypatch.setattr(realism.PollingChargers, "next_slot", lose_one)
    case = case_of([10] * 4, (4, 20, 7), (4, 15, 7), lost_polls=0.1)
    drawn_kw = drawn(case, "greedy", limit_kw=10)
    assert drawn_kw[0][:4] == pytest.approx([7, 7, 5.4, 5])
    assert drawn_kw[1][:4] == pytest.approx([3, 3, 3, 5])


@pytest.mark.slow
def test_lost_polls_change_the_schedule_and_every_car_still_charges():
    case = generated.workplace(START_S - 8 * 3600, 8)
    lossy_kw = drawn(structs.replace(case, lost_polls=0.2))
    assert measure(case, Site(), lossy_kw).delivered_share > 0.99
    assert np.abs(load_kw(case, lossy_kw) - load_kw(case, drawn(case))).max() > 1


@pytest.mark.slow
def test_a_restart_in_every_slot_changes_nothing():
    def restart(_, run):
        for name, value in structs.asdict(codec.decode(codec.encode(run), type(run))).items():
            setattr(run, name, value)

    case, site = generated.workplace(START_S - 8 * 3600, 8), Site(limit_kw=30)
    restarted_kw = simulate(case, site, "lyapunov", watch=restart).drawn_kw
    assert load_kw(case, restarted_kw).tolist() == load_kw(case, drawn(case, limit_kw=30)).tolist()


def test_the_peak_is_of_the_billing_window_and_includes_the_building():
    case = case_of([10, 20, 20, 20], (4, 8, 7), building_kw=np.full(48, 3.0))
    site = Site(demand_charge_per_kw=15)
    for run in (simulate(case, site, "lyapunov"), offline(case, site)):
        assert measure(case, site, run.drawn_kw).demand_cost == pytest.approx(75, abs=0.5)
