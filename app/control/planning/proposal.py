"""What a policy answers."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct

from app.control.planning.situation import Situation
from app.control.state.batteries import BatteryPlan
from app.control.state.queues import Queues
from app.model.arrays import Floats


class Proposal(Struct, frozen=True):
    """The power that a policy wants for each car now, and its plan if it has one."""

    power_kw: Floats
    queues: Queues | None = None
    group: list[str] | None = None
    """Each car's group in `queues`."""
    planned_kw: Floats | None = None
    """The cars' load in each slot from the present one."""
    start_s: Floats | None = None
    end_s: Floats | None = None
    """When each car's planned charging starts and ends; NaN where it has none."""
    peak_kw: float = np.inf
    """The import that the policy wants the site to stay under, for a demand charge."""
    degraded: tuple[str, ...] = ()
    minds_prices: bool = True
    """False for a policy that charges whatever the price."""
    discharge_kw: Floats | None = None
    """What each car is to lend."""
    batteries: BatteryPlan | None = None
    """None leaves the batteries to plain self-consumption."""
    battery_planned_kw: Floats | None = None

    @property
    def storage_kw(self) -> float:
        """What batteries and cars are to discharge, in all."""
        lent_kw = 0 if self.discharge_kw is None else self.discharge_kw.sum()
        batteries_kw = self.batteries.target_kw.clip(None, 0).sum() if self.batteries else 0
        return float(lent_kw - batteries_kw)


Policy = Callable[[Situation], Proposal]
