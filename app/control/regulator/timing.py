"""How long the regulator waits for cars and meters."""

from typing import NamedTuple


class Timing(NamedTuple):
    follow_s: float = 30
    """The time for a car to follow a raise, and for the meter to show it."""
    cut_s: float = 8
    """The same for a cut: 5 s for the car, and the rest for the network and the meter."""
    raise_s: float = 20
    """A large fall of the building's load must last this long before cars are raised."""
    calm_s: float = 180
    """How long a small fall must last, and any change before it needs a new plan."""
    stay_off_s: float = 300
    """A car that is stopped twice within twice this time stays off for this long."""


REAL = Timing()
INSTANT = Timing(0, 0, 0, 0, 0)
"""On a simulated clock, cars follow immediately."""


def timing_of(grace_s: float) -> Timing:
    """Return the timing for the clock in use. Only the real clock has a grace time."""
    return REAL if grace_s else INSTANT
