"""The saving, as every page and command counts it.

It is what uncontrolled charging would have cost for as much energy, less what was paid.
Uncontrolled charging is the policy `greedy`, on the same cars and under the same limits.
"""

from typing import NamedTuple

from msgspec import Struct

UNCONTROLLED = "greedy"
CAUGHT_UP_SHARE = 0.9
"""Below this share of uncontrolled charging's energy, no peak saving is counted, since the cars
still to charge may yet set the peak.
"""


class Costs(NamedTuple):
    """The costs of a run over some period, or of one session."""

    energy_kwh: float
    """The energy that the cars received at a known price."""
    cars_cost: float
    storage_cost: float = 0
    demand_cost: float = 0
    building_cost: float = 0

    @property
    def cost(self) -> float:
        """The costs that charging affects: all but the building's energy."""
        return self.cars_cost + self.storage_cost + self.demand_cost


class Saving(Struct, frozen=True, kw_only=True):
    """The saving. Every field is None if there is no uncontrolled run to compare with."""

    saving: float | None = None
    energy_saving: float | None = None
    peak_saving: float | None = None
    saving_percent: float | None = None
    """The saving as a percentage of uncontrolled charging's cost, with demand charges."""
    uncontrolled_bill: float | None = None
    """Uncontrolled charging's cost plus that of the building's energy, as far as it is known."""
    bill_saving_percent: float | None = None


def saving_of(own: Costs, uncontrolled: Costs) -> Saving:
    """Compute the saving. Energy that was not delivered saves nothing, and nor does its peak."""
    share = own.energy_kwh / uncontrolled.energy_kwh if uncontrolled.energy_kwh > 1e-6 else None
    if share is None and not (own.storage_cost or uncontrolled.storage_cost):
        return Saving()
    cars = 0 if share is None else share * uncontrolled.cars_cost - own.cars_cost
    energy = _tidy(cars + uncontrolled.storage_cost - own.storage_cost)
    peak = uncontrolled.demand_cost - own.demand_cost
    if share is not None and peak > 0:
        peak *= min(share, 1) * (share >= CAUGHT_UP_SHARE)
    peak = _tidy(peak)
    saving = _tidy(energy + peak)
    cost = own.cost + saving
    bill = cost + own.building_cost
    return Saving(
        saving=saving,
        energy_saving=energy,
        peak_saving=peak,
        saving_percent=100 * saving / cost if cost > 0 else None,
        uncontrolled_bill=bill,
        bill_saving_percent=100 * saving / bill if bill > 0 else None,
    )


def _tidy(amount: float) -> float:
    return round(amount, 9) + 0.0
