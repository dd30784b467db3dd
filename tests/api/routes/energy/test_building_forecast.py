from pytest import approx


def post(api, *spans, status=200, **more):
    intervals = [{"start": api.at(a), "end": api.at(b), **values} for a, b, values in spans]
    return api.post("/forecasts/building", {"intervals": intervals, **more}, status=status)


def test_a_car_waits_for_solar_that_is_forecast_at_a_site_with_no_meter(api):
    api.prices((0, 600, 100))
    api.arrive("a", leaves=180, energy_kwh=5)
    assert api.powers()["a"] > 0
    assert post(api, (60, 120, {"solar_kw": 8}))["slots"] == 12
    assert api.powers()["a"] == api.powers("/baselines/mpc/setpoints")["a"] == 0
    api.advance(12)
    assert 0 < api.powers()["a"] <= 8


def test_a_promise_counts_on_the_forecast_load_but_the_reading_overrides_it_now(api):
    api.configure(limit_kw=10)
    api.read(load_kw=2)
    post(api, (5, 60, {"load_kw": 9}))
    post(api, (30, 60, {"load_kw": 10}))
    car = api.arrive("a", leaves=60, energy_kwh=10)
    assert (car["power_kw"], car["promised_kwh"]) == (8, approx((8 + 5 * 1) / 12, abs=0.002))


def test_posted_solar_takes_the_place_of_the_metered_and_the_load_stays(api):
    api.read(load_kw=6, solar_kw=4)
    post(api, (60, 120, {"solar_kw": 1}))
    line = api.get("/console/timeline")
    now = line["building_kw"].index(2)
    assert line["building_kw"][now : now + 25 : 12] == [2, 5, 2]


def test_a_bad_forecast_is_refused_by_name(api):
    for spans, more, named in [
        ([(0, 60, {})], {}, "load_kw or solar_kw"),
        ([(0, 60, {"load_kw": 1}), (30, 90, {"load_kw": 2})], {}, "overlaps"),
        ([(0, 60, {"load_kw": 1})], {"circuit": "attic"}, "no circuit 'attic'"),
    ]:
        assert named in str(post(api, *spans, status=422, **more))
