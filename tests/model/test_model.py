import numpy as np
import pytest
from pydantic import ValidationError

from app.model import codec
from app.model.pricing.prices import PriceInterval, PriceOutlook, on_grid
from app.model.site.settings import Site


def test_a_slot_shared_by_two_prices_gets_their_time_weighted_mean():
    intervals = [PriceInterval(300, 700, 5), PriceInterval(700, 900, 8)]
    assert on_grid(intervals, 0, 4) == pytest.approx([np.nan, 5, 7, np.nan], nan_ok=True)


def test_data_from_a_newer_release_is_refused():
    stored = codec.encode(PriceOutlook(np.ones(2)))
    assert codec.decode(stored, PriceOutlook).expected.tolist() == [1, 1]
    with pytest.raises(ValueError, match="newer release"):
        codec.decode(bytes([codec.VERSION + 1]) + stored[1:], PriceOutlook)


def test_a_stored_outlook_with_price_scenarios_still_opens():
    stored = codec.encode({"expected": np.ones(2), "scenarios": np.ones((8, 2)), "known_slots": 1})
    found = codec.decode(bytes([2]) + stored[1:], PriceOutlook)
    assert (found.expected.tolist(), found.known_slots) == ([1, 1], 1)


CHARGER = {"id": "c", "phases": ["L1"], "voltage_v": 230, "max_current_a": 16}
SPAN = {"start": "2030-01-01T00:00Z", "end": "2030-01-01T01:00Z"}


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"timezone": "../etc"}, "IANA"),
        ({"limit_kw": float("nan")}, "limit_kw"),
        ({"circuits": [{"id": "a", "parent": "b"}, {"id": "b", "parent": "a"}]}, "loop"),
        ({"circuits": [{"id": "a", "limit_a": 16}]}, "voltage_v"),
        ({"chargers": [CHARGER, CHARGER]}, "twice"),
        ({"chargers": [CHARGER | {"circuit": "x"}]}, "chargers.0.circuit"),
        ({"curtailments": [SPAN | {"limit_a": 5}]}, "curtailments.0.limit_a"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, named):
    with pytest.raises(ValidationError, match=named):
        Site(**settings)
