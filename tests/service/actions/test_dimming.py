"""Section 14a's input, from its value to the cars."""

import pytest
from pytest import approx

from app.model.dimming import Dimming, floor_kw
from app.model.errors import InputError
from app.service.actions import dimming


def test_the_formula_gives_the_published_figures():
    assert [floor_kw(n) for n in (0, 1, 2, 8, 9, 10)] == [4.2, 4.2, 7.56, 18.9, 19.32, 21.21]


def test_values_become_limits_and_unclear_ones_are_refused():
    def kw(value, **settings):
        own = Dimming(kind="pushed", limit_kw=7, **settings)
        return [limit.limit_kw for limit in own.limits_for(value)]

    assert [kw(value) for value in (True, 1, "1", " ON", "closed")] == [[7]] * 5
    assert [kw(value) for value in (False, 0.0, "off")] == [[]] * 3
    assert (kw(0, invert=True), kw(1, invert=True)) == ([7], [])
    assert [kw(value, signal="watts") for value in (4200, "7560", 0)] == [[4.2], [7.56], [0]]
    assert kw(0, signal="watts", no_limit_value=0) == []
    assert kw(4.2, signal="watts", watts_per_unit=1000) == [4.2]
    for signal, values in {"contact": [2, "unavailable"], "watts": [-1, True, "inf"]}.items():
        for value in (*values, None, "", "nan", [1], 10**400):
            with pytest.raises(InputError, match="value"):
                kw(value, signal=signal)


def test_a_pushed_value_dims_and_silence_brings_the_safe_limit(api):
    api.configure(shadows=[])
    api.arrive("a", charge_now=True)
    dimming.connect(api.service, "default", Dimming(kind="pushed", limit_kw=7, safe_kw=5), None)
    assert api.powers() == {"a": approx(5)}
    dimming.push(api.service, "default", "OFF")
    assert (api.powers(), api.points()["a"]["fallback_kw"]) == ({"a": 12}, approx(5))
    dimming.push(api.service, "default", "ON")
    serial = api.sql("SELECT serial FROM sites")
    dimming.push(api.service, "default", True)
    assert (api.powers(), api.sql("SELECT serial FROM sites")) == ({"a": approx(7)}, serial)
    api.advance()
    assert api.powers() == {"a": approx(5)}
    dimming.disconnect(api.service, "default")
    assert (api.powers(), api.points()["a"]["fallback_kw"]) == ({"a": 12}, 12)
