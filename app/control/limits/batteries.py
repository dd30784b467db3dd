"""The load that one kW of each battery puts on the limits and on the meters."""

import numpy as np

from app.control.limits.building import amps_per_kw
from app.control.limits.wiring import Row
from app.model.arrays import Bools, Floats
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.model.site.wiring import PHASES


def at_meter(site: Site, circuit_id: str | None) -> Floats:
    """Return each battery's load per kW on a circuit's meter, or on the site's.

    The rows are kW, then amps on L1, L2 and L3.
    """
    return np.array([_load(site, each, circuit_id) for each in site.batteries]).reshape(-1, 4).T


def on_rows(site: Site, rows: tuple[Row, ...]) -> Floats:
    """Return each battery's load per kW, as limit rows × batteries. Imbalance is ignored."""
    draw = np.ones((len(rows), len(site.batteries)))
    for place, row in enumerate(rows):
        if row.kind == "imbalance":
            draw[place] = 0
        elif row.circuit is not None:
            draw[place] = at_meter(site, row.circuit)[0 if row.kind == "kw" else 1 + row.phase]
    return draw


def is_connection(rows: tuple[Row, ...]) -> Bools:
    """Mark the limit rows that a discharge may relieve: only the site's import, never a fuse.

    The limit on controllable devices is not marked, since a discharge may go to the building.
    """
    return np.array([row.circuit is None and not row.is_controllable for row in rows], bool)


def _load(site: Site, battery: Battery, circuit_id: str | None) -> Floats:
    above = site.feeders(battery.circuit) if battery.circuit else [c.id for c in site.mains]
    if circuit_id is not None and circuit_id not in above:
        return np.zeros(4)
    even_a = amps_per_kw(site, circuit_id)
    is_on = np.isin(PHASES, battery.phases) & (even_a > 0)
    return np.append(1, is_on * even_a.sum() / max(is_on.sum(), 1))
