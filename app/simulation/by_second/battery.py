"""A simulated battery, which follows its setpoints late and may stop following them."""

from collections import deque
from math import inf

from msgspec import Struct

from app.model.site.battery import Battery as Settings


class BatteryModel(Struct, frozen=True):
    settings: Settings
    lag_s: int = 2
    ramp_s: float = 2
    """The time from idle to full power."""
    reports_every_s: int = 5
    stored_share: float = 0.8
    stuck_from_s: float = inf
    stuck_kw: float = 0
    """Its power from `stuck_from_s` on, whatever the setpoint. 0 is a battery that has tripped."""


class Battery:
    def __init__(self, model: BatteryModel) -> None:
        self._model, self.power_kw = model, 0.0
        self.stored_kwh = model.stored_share * model.settings.capacity_kwh
        self._setpoints_kw = deque([0.0], maxlen=model.lag_s + 1)

    def follow(self, setpoint_kw: float, second: int) -> None:
        """Simulate one second."""
        model, own = self._model, self._model.settings
        self._setpoints_kw.append(setpoint_kw)
        aim_kw = model.stuck_kw if second >= model.stuck_from_s else self._setpoints_kw[0]
        step_kw = own.max_discharge_kw / model.ramp_s
        power_kw = min(max(aim_kw, self.power_kw - step_kw), self.power_kw + step_kw)
        is_full_or_empty = (
            self.stored_kwh >= own.capacity_kwh if power_kw > 0 else self.stored_kwh <= 0
        )
        self.power_kw = 0 if is_full_or_empty else power_kw
        self.stored_kwh += self.power_kw / 3600 * (own.one_way if power_kw > 0 else 1 / own.one_way)

    def report(self, second: int) -> tuple[float, float] | None:
        """Return its kWh and kW, if they are due."""
        return None if second % self._model.reports_every_s else (self.stored_kwh, self.power_kw)
