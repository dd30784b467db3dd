"""A simulated battery that follows its setpoint immediately. It starts half full."""

import numpy as np

from app.model.arrays import Floats
from app.model.events import BatteryReading
from app.model.site.battery import Battery as Settings
from app.model.slots import SLOT_S


def levels_kwh(settings: Settings, power_kw: Floats) -> Floats:
    """Return what a simulated battery holds after each slot of a schedule."""
    battery, levels = Battery(settings), []
    for kw in power_kw.tolist():
        battery.hold(kw, SLOT_S)
        levels.append(battery.stored_kwh)
    return np.array(levels)


class Battery:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.stored_kwh, self.power_kw = settings, settings.capacity_kwh / 2, 0.0

    def reading(self, at_s: float) -> BatteryReading:
        return BatteryReading(self.settings.id, at_s, self.stored_kwh, self.power_kw)

    def hold(self, setpoint_kw: float, seconds: float) -> float:
        """Follow a setpoint for a while, within the battery's limits. Return the mean power."""
        own, hours = self.settings, seconds / 3600
        max_in_kw = (own.capacity_kwh - self.stored_kwh) / own.one_way / hours
        max_out_kw = max(self.stored_kwh - own.reserve_kwh, 0) * own.one_way / hours
        power_kw = min(setpoint_kw, own.max_charge_kw, max_in_kw)
        self.power_kw = power_kw = max(power_kw, -own.max_discharge_kw, -max_out_kw)
        self.stored_kwh += power_kw * hours * (own.one_way if power_kw > 0 else 1 / own.one_way)
        return power_kw
