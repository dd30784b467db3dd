"""What is remembered of an energy counter, whether it counts import or export."""

from msgspec import field

from app.control.state.per_car.columns import Columns
from app.model.arrays import Floats


class CounterColumns(Columns):
    register_s: Floats
    register_kwh: Floats
    """The energy counter's last value that was believed."""
    register_offset_kwh: Floats
    """What is added to that value to give the session's total."""
    candidate_s: Floats = field(name="rival_s")
    """The same three fields for a value that does not fit the believed one. NaN if there is none.
    """
    candidate_kwh: Floats = field(name="rival_kwh")
    candidate_offset_kwh: Floats = field(name="rival_offset_kwh")
