import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from app.store.postgres.queries.pricing import prices

posts = st.lists(
    st.tuples(
        st.sampled_from(["actual", "forecast"]),
        st.dictionaries(st.integers(250, 900), st.sampled_from([-5.0, 0.0, 41.25]), min_size=1),
    ),
    max_size=5,
)


@settings(derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(posts, st.integers(0, 600), st.integers(1, 600))
def test_any_window_holds_the_last_price_posted_for_each_slot(stores, posts, first, count):
    expected = {"actual": {}, "forecast": {}}
    with stores.engine.connect() as conn:
        for kind, by_slot in posts:
            slots = sorted(by_slot)
            values = np.array([by_slot[slot] for slot in slots])
            changed = prices.save(conn, "grid", kind, np.array(slots), values)
            assert changed.tolist() == [s for s in slots if expected[kind].get(s) != by_slot[s]]
            expected[kind] |= by_slot
        history = prices.load(conn, "grid", first, first + count)
    for kind, by_slot in expected.items():
        wanted = [by_slot.get(slot, np.nan) for slot in range(first, first + count)]
        np.testing.assert_array_equal(getattr(history, kind), wanted)
