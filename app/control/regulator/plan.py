"""A decision in the form that the regulator needs."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from app.control.limits import car_loads
from app.control.limits.building import meters_ahead
from app.control.limits.car_loads import MeterLoad
from app.control.limits.limits import Limits, build_limits
from app.control.regulator import batteries
from app.control.regulator.timing import Timing, timing_of
from app.control.state.checkpoint import Checkpoint
from app.control.state.regulation import Bounds
from app.forecast.building import Meter
from app.model.arrays import Bools, Floats
from app.model.site.settings import Site


class Evidence(NamedTuple):
    """What the cars' own meters have shown."""

    measured_s: Floats
    """When each car's power was last read. Zero if it never was."""
    knows_phases: Bools


class Plan(Struct, frozen=True):
    at_s: float
    session_id: list[str]
    charger_id: list[str]
    bounds: Bounds
    limits: Limits
    """The limits of the present slot, before the building's load is subtracted."""
    meters: dict[str, Meter]
    """The meters as the decision knew them, with forecasts that stand in for a meter."""
    shares: dict[str, MeterLoad]
    """For each real meter: the cars' part of its load."""
    evidence: Evidence
    whole: MeterLoad | None = None
    """At a site with batteries: the cars' part of the site's import."""
    batteries: dict[str, bool] = {}
    """For each battery whose reading was fresh: whether it took setpoints."""

    @property
    def timing(self) -> Timing:
        return timing_of(self.bounds.grace_s)

    def by_car(self, by_session: Mapping[str, float]) -> Floats:
        return np.array([by_session.get(name, 0.0) for name in self.session_id])

    def by_session(self, by_car: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.session_id, map(float, by_car), strict=True))


def plan_of(site: Site, checkpoint: Checkpoint, bounds: Bounds) -> Plan:
    cars, now_s = checkpoint.cars, checkpoint.now_s
    return Plan(
        at_s=now_s,
        session_id=cars.session_id,
        charger_id=cars.charger_id,
        bounds=bounds,
        limits=build_limits(site, cars, {}, now_s, 1),
        meters=dict(meters_ahead(site, checkpoint)),
        shares={name: car_loads.at_meter(site, cars, name or None) for name in checkpoint.meters},
        evidence=Evidence(cars.metered.shown_s, car_loads.knows_phases(site, cars)),
        whole=car_loads.at_meter(site, cars, None) if site.batteries else None,
        batteries=batteries.in_use(site, checkpoint.regulation.batteries, now_s),
    )
