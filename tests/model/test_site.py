import pytest
from pydantic import ValidationError

from app.model.site.settings import Site

CUT = {"start": "2026-05-04T08:00:00Z", "end": "2026-05-04T09:00:00Z", "limit_kw": 1}


def numbers(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers(inner, (*path, key))
    elif value is None or type(value) in (int, float):
        yield path


def test_a_boolean_is_never_a_number():
    site = Site(
        circuits=[{"id": "a"}],
        chargers=[{"id": "a", "phases": ["L1"], "voltage_v": 230, "max_current_a": 16}],
        curtailments=[CUT],
        tariff={"periods": [{"price_per_mwh": 1, "months": [1]}]},
        group_alpha={"8h": 1},
        group_penalty_v={"8h": 1},
    )
    paths = list(numbers(site.model_dump(mode="json")))
    assert ("limit_kw",) in paths and ("tariff", "periods", 0, "months", 0) in paths
    for path in paths:
        for boolean in (True, False):
            place = settings = site.model_dump(mode="json")
            for step in path[:-1]:
                place = place[step]
            place[path[-1]] = boolean
            with pytest.raises(ValidationError) as refusal:
                Site.model_validate(settings)
            assert refusal.value.errors()[0]["loc"] == path


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"timezone": "__init__/x"}, "IANA"),
        ({"curtailments": [CUT | {"start": 5}]}, "time with an offset"),
        ({"curtailments": [CUT | {"start": "0001-01-01T00:00:00+23:59"}]}, "1971 to 2199"),
        ({"tariff": {"periods": [{"price_per_mwh": 1, "start": 7}]}}, "time of day"),
    ],
)
def test_a_time_or_zone_that_would_be_misread_is_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        Site.model_validate(settings)
