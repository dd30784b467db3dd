"""What is known of each battery, and what a decision asks of them."""

from typing import Self

import numpy as np
from msgspec import Struct, structs

from app.model.arrays import Floats
from app.model.events import BatteryReading
from app.model.site.battery import Battery
from app.model.site.settings import Site

OFF_SHARE, OFF_KW = 0.1, 0.3
"""A battery is off its setpoint if it misses by this share of it, plus these kW."""
TAPER_SHARE = 0.1
"""Within this share of full or of its reserve, a battery may do less than it is told."""
MAX_OFF_S, WATCH_ONLY_S = 180, 1800
"""A battery that misses its setpoint for the first time span is only watched for the second."""


class BatteryState(Struct, frozen=True):
    """One battery's level, power and setpoint."""

    at_s: float
    """The level and the two totals are as of this time."""
    stored_kwh: float
    power_kw: float = 0
    """What it is believed to do since then. Negative discharges."""
    charged_kwh: float = 0
    discharged_kwh: float = 0
    serial: tuple[float, int] = (0, 0)
    """The time of its last reading, and a count of readings."""
    timeout_s: float | None = None
    measured_kw: float | None = None
    is_simulated: bool = False
    setpoint_kw: float = 0
    set_s: float = 0
    earlier: tuple[tuple[float, float], ...] = ()
    """Its recent powers, as pairs of the time until which a meter may show one, and the power."""
    is_in_transit: bool = False
    """No reading has come since it has had time to follow its setpoint."""
    off_since_s: float | None = None
    """Since when its readings have missed its setpoint."""
    watched_until_s: float = 0

    @property
    def read_s(self) -> float:
        return self.serial[0]

    def stale_s(self, site: Site) -> float:
        """Return when its last reading goes stale."""
        timeout_s = min(self.timeout_s or np.inf, site.meter_timeout_s)
        return np.inf if self.is_simulated else self.read_s + timeout_s

    def takes_setpoints(self, site: Site, battery: Battery, now_s: float) -> bool:
        return battery.controlled and self.watched_until_s <= now_s < self.stale_s(site)

    def usable_kwh(self, battery: Battery) -> float:
        """Return what it can give out before it reaches its reserve."""
        return max(self.stored_kwh - battery.reserve_kwh, 0) * battery.one_way

    def space_kwh(self, battery: Battery) -> float:
        """Return what it can take in before it is full."""
        return max(battery.capacity_kwh - self.stored_kwh, 0) / battery.one_way

    def moved_to(self, site: Site, battery: Battery, now_s: float) -> Self:
        """Return the state at a later time. No energy is counted once it has gone stale."""
        hours = max(min(now_s, self.stale_s(site)) - self.at_s, 0) / 3600
        in_kwh, out_kwh = max(self.power_kw, 0) * hours, max(-self.power_kw, 0) * hours
        in_kwh = min(in_kwh, self.space_kwh(battery))
        out_kwh = min(out_kwh, self.stored_kwh * battery.one_way)
        return structs.replace(
            self,
            at_s=now_s,
            stored_kwh=self.stored_kwh + in_kwh * battery.one_way - out_kwh / battery.one_way,
            charged_kwh=self.charged_kwh + in_kwh,
            discharged_kwh=self.discharged_kwh + out_kwh,
        )

    def after_reading(self, battery: Battery, reading: BatteryReading, lag_s: float) -> Self:
        """Return the state after a reading.

        `lag_s` is how long a battery may take to follow, and a meter to show that.
        """
        at_s = reading.at_s
        power_kw = self.setpoint_kw if reading.power_kw is None else reading.power_kw
        is_recent = at_s < self.read_s + lag_s
        read = structs.replace(
            self,
            stored_kwh=min(reading.stored_kwh, battery.capacity_kwh),
            power_kw=power_kw,
            serial=(at_s, self.serial[1] + 1),
            timeout_s=reading.timeout_s,
            measured_kw=reading.power_kw,
            is_simulated=reading.is_start,
            earlier=self._with_earlier(self.power_kw, lag_s * is_recent),
            is_in_transit=self.is_in_transit and at_s < self.set_s + lag_s,
        )
        if self.timeout_s and at_s >= self.read_s + self.timeout_s:
            # Its connection may have been corrected meanwhile, so it gets a new try.
            read = structs.replace(read, off_since_s=None, watched_until_s=0)
        if not read._is_off(battery):
            return structs.replace(read, off_since_s=None)
        since_s = at_s if read.off_since_s is None else read.off_since_s
        # While it is only watched it is under its own control, so those minutes do not count.
        until_s = read.watched_until_s if battery.controlled else at_s
        if at_s >= max(since_s, until_s) + MAX_OFF_S:
            until_s = at_s + WATCH_ONLY_S
        return structs.replace(read, off_since_s=since_s, watched_until_s=until_s)

    def _is_off(self, battery: Battery) -> bool:
        told_kw, near_kwh = self.setpoint_kw, TAPER_SHARE * battery.capacity_kwh
        left_kwh = self.space_kwh(battery) if told_kw > 0 else self.usable_kwh(battery)
        low_kw, high_kw = sorted([told_kw, 0 if left_kwh < near_kwh else told_kw])
        margin_kw = OFF_SHARE * abs(told_kw) + OFF_KW
        return not low_kw - margin_kw <= self.power_kw <= high_kw + margin_kw

    def after_setpoint(self, setpoint_kw: float, lag_s: float) -> Self:
        """Return the state after a new setpoint.

        With no lag, as on a simulated clock, a battery that has been following does so immediately.
        """
        if setpoint_kw == self.setpoint_kw:
            return self
        told = structs.replace(self, setpoint_kw=setpoint_kw, set_s=self.at_s)
        if lag_s or self.off_since_s is not None:
            earlier = self._with_earlier(self.setpoint_kw, lag_s * self.is_in_transit)
            return structs.replace(told, earlier=earlier, is_in_transit=True)
        return structs.replace(told, power_kw=setpoint_kw)

    def range_kw(self, now_s: float) -> tuple[float, float]:
        """Return the lowest and the highest power that a meter may be showing of it."""
        powers_kw = [self.power_kw, *(kw for until_s, kw in self.earlier if now_s < until_s)]
        powers_kw += [self.setpoint_kw] * self.is_in_transit
        return min(powers_kw), max(powers_kw)

    def _with_earlier(self, power_kw: float, lasts_s: float) -> tuple[tuple[float, float], ...]:
        both = (*self.earlier, (self.at_s + lasts_s, power_kw))
        return tuple(each for each in both if each[0] > self.at_s)


States = dict[str, BatteryState]
"""By id, for each battery that has been read."""


class BatteryPlan(Struct, frozen=True):
    """Targets for the batteries, from which they move to keep the site's import within a band."""

    target_kw: Floats
    """For each of the site's batteries."""
    lowest_kw: float
    highest_kw: float
    """The band. Negative is export."""

    @classmethod
    def self_consumption(cls, site: Site) -> Self:
        """Return the plan that stores any surplus and covers any load."""
        return cls(np.zeros(len(site.batteries)), 0, 0)
