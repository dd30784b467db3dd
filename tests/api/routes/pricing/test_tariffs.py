"""Tariffs, against bills worked by hand. The tests' day is Monday 4 May 2026."""

import pytest

WORKDAYS = {"weekdays": ["mon", "tue", "wed", "thu", "fri"], "price_per_mwh": 300}
PERIODS = [WORKDAYS, {"price_per_mwh": 80}]


@pytest.mark.parametrize(
    ("holidays", "cost"),
    [
        ({"holidays": ["2026-05-04"]}, 0.08),
        ({"holidays": ["2026-05-05"]}, 0.3),
        ({"holiday_country": "GB-ENG"}, 0.08),  # the early May bank holiday
        ({"holiday_country": "NO"}, 0.3),
    ],
)
def test_a_holiday_is_billed_as_a_sunday(api, holidays, cost):
    api.configure(tariff={"periods": PERIODS} | holidays)
    api.arrive("a", energy_kwh=1, charge_now=True)
    api.advance(2)
    assert api.compare()["live"]["cost"] == pytest.approx(cost)


def test_a_car_waits_for_the_holiday_to_begin_in_the_sites_zone(api):
    api.configure(
        timezone="Pacific/Auckland", tariff={"periods": PERIODS, "holidays": ["2026-05-05"]}
    )
    assert api.arrive("a", leaves=600)["planned_start"] == api.at(240)


@pytest.mark.parametrize(
    "tariff", [{"holidays": [0]}, {"holiday_country": "XX"}, {"holiday_country": "DE-XX"}]
)
def test_a_bad_holiday_is_named(api, tariff):
    [error] = api.call("PATCH", "/site", {"tariff": tariff}, status=422)["errors"]
    assert error["field"].startswith("tariff.holiday")


@pytest.mark.parametrize(("at_spot", "cost"), [(False, -0.01), (True, 0.09)])
def test_solar_costs_what_it_would_have_earned(api, at_spot, cost):
    tariff = {"fee_per_mwh": 50, "export_price_per_mwh": -10, "export_at_spot": at_spot}
    api.configure(tariff=tariff, meter_timeout_s=3600)
    api.prices((0, 60, 100))
    api.read(solar_kw=20)
    api.arrive("a", energy_kwh=1, charge_now=True)
    api.advance(2)
    assert api.compare()["live"]["cost"] == pytest.approx(cost)
    assert api.session("a")["cost"] == pytest.approx(cost)


@pytest.mark.parametrize(("at_spot", "power_kw"), [(False, 12), (True, 0)])
def test_a_car_leaves_the_sun_to_the_grid_while_export_pays_well(api, at_spot, power_kw):
    api.configure(tariff={"fee_per_mwh": 20, "export_at_spot": at_spot})
    api.prices((0, 60, 300), (60, 900, 10))
    api.read(solar_kw=20)
    assert api.arrive("a", leaves=840, energy_kwh=30)["power_kw"] == power_kw
