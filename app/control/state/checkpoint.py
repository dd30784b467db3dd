"""The checkpoint: all that one policy's run of one site carries from a decision to the next."""

from typing import Any

import numpy as np
from msgspec import Struct, field, structs

from app.control.state.cars import Cars
from app.control.state.let_downs import LetDowns
from app.control.state.past_days import PastDays
from app.control.state.peak import Peak
from app.control.state.queues import Queues
from app.control.state.regulation import Bounds, Regulation
from app.forecast.arrivals import ArrivalHabits
from app.forecast.building import Meter
from app.forecast.solar import Solar
from app.forecast.taper import TaperHabits
from app.model.arrays import Floats, Ints
from app.model.codec import plain
from app.model.events import Arrival, BuildingForecast
from app.model.results import SetAside
from app.model.slots import SLOT_S, slot_of

VALID_PAST_SLOT_S = SLOT_S + 60
"""A setpoint stays valid for one missed slot, and then a minute in which to free headroom for its
fallback.
"""
MAX_DOUBTED = 20
"""How many of the readings that were set aside are kept."""


def valid_until_s(decided_s: float) -> float:
    """Return when the setpoints of a decision expire."""
    return (slot_of(decided_s) + 1) * SLOT_S + VALID_PAST_SLOT_S


class Reserve(Struct, frozen=True):
    """A schedule that keeps every promise; see `safety/reserve.py`."""

    edges: Ints
    """The slots at which blocks of constant power begin, and the end of the last."""
    serial: Ints
    power_kw: Floats
    """Blocks × cars."""


class Checkpoint(Struct):
    now_s: float = 0
    policy: str = ""
    cars: Cars = field(default_factory=Cars.arriving)
    next_serial: int = 0
    queues: Queues = field(default_factory=Queues)
    reserve: Reserve | None = None
    meters: dict[str, Meter] = {}
    """By circuit; the empty name is the whole site."""
    building_forecasts: dict[str, BuildingForecast] = {}
    """By circuit, as `meters` is."""
    peak: Peak = field(default_factory=Peak)
    past_days: PastDays = field(default_factory=PastDays)
    arrivals: ArrivalHabits = field(default_factory=ArrivalHabits)
    taper: TaperHabits = field(name="drivers", default_factory=TaperHabits)
    planned_kw: Floats = field(default_factory=lambda: np.zeros(0))
    degraded: tuple[str, ...] = ()
    wake_s: float | None = None
    """A time before the next tick at which the setpoints need revising."""
    doubted: tuple[SetAside, ...] = ()
    """The latest readings that were set aside."""
    doubted_count: int = 0
    shares_kw: dict[str, float] = {}
    """Each connector's fallback; see `safety/connectors.py`."""
    bounds: Bounds | None = None
    """None if the site has no meter, or the run no regulator."""
    regulation: Regulation = field(default_factory=Regulation)
    let_downs: LetDowns = field(default_factory=LetDowns)
    battery_totals: dict[str, tuple[float, float]] = {}
    """Each battery's kWh in and out, as far as they have been added to the usage."""
    battery_planned_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The batteries' total in each slot from the present one."""
    solar: Solar | None = None
    """None until there has been a solar reading or forecast."""

    @property
    def valid_until_s(self) -> float:
        return valid_until_s(self.now_s)

    @property
    def peak_kw(self) -> float:
        return self.peak.paid_kw

    def rewound(self, now_s: float) -> "Checkpoint":
        """Return a copy as of an earlier time, for a clock that was set back. No energy moves."""
        cars = self.cars.copy()
        for times_s in (
            cars.asked.arrival_s,
            cars.done.held_since_s,
            cars.done.earlier_since_s,
            cars.done.switched_s,
            cars.done.last_draw_s,
            cars.metered.register_s,
            cars.metered.candidate_s,
            cars.metered.paced_s,
            cars.metered.sampled_s,
            cars.metered.shown_s,
            cars.metered.counted_since_s,
            cars.metered.unchanged_s,
            cars.loan.asked_since_s,
            cars.loan.began_s,
            cars.loan.sampled_s,
            cars.loan.register_s,
            cars.loan.candidate_s,
            cars.condition.since_s,
            cars.condition.heard_s,
            cars.condition.drew_s,
            cars.condition.refused_s,
        ):
            np.minimum(times_s, now_s, out=times_s)
        meters = {name: meter.rewound(now_s) for name, meter in self.meters.items()}
        peak = structs.replace(self.peak, settled_kw=self.peak_kw, open_kwh={})
        rewound = structs.replace(
            self, now_s=now_s, cars=cars, queues=Queues(), reserve=None, meters=meters, peak=peak
        )
        return structs.replace(rewound, bounds=None, regulation=Regulation(), battery_totals={})

    def set_aside(self, reading: SetAside) -> None:
        """Record a reading that was not believed."""
        self.doubted = (*self.doubted, reading)[-MAX_DOUBTED:]
        self.doubted_count += 1

    @staticmethod
    def upgrade(stored: dict[str, Any], version: int) -> dict[str, Any]:
        """Convert a stored checkpoint of an older version. Columns that are new start blank.

        Version 1 kept the cars' columns side by side.
        """
        old, now_s = stored["cars"], stored["now_s"]
        arrivals = [Arrival(name, "", now_s, 0, 1) for name in old["session_id"]]
        cars = plain(Cars.arriving(arrivals, now_s))
        cars["metered"]["paced_s"] = plain(np.full(len(arrivals), -np.inf))
        for name, blank in cars.items():
            if isinstance(blank, dict):
                is_flat = version == 1 and name != "loan"  # which shares some names with others
                cars[name] = blank | (old if is_flat else old.get(name, {}))
            else:
                cars[name] = old[name]
        return stored | {"cars": cars}
