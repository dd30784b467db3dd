"""One battery's connection, of whichever kind: its signs, its units, and when to refresh."""

import math
import time
from typing import NamedTuple

from app.feeds.batteries.by_registers import ByRegisters
from app.feeds.batteries.over_http import OverHttp
from app.feeds.batteries.protocol import REFRESH_S, Protocol, Sample
from app.feeds.batteries.sunspec import Controls704, Storage124
from app.feeds.batteries.victron import Victron
from app.feeds.web import FetchError
from app.model.energy.batteries import BatteryDriver

MAX_SOC_PERCENT = 105
"""Some batteries show a little over 100 when full."""


class Reading(NamedTuple):
    soc_percent: float
    power_kw: float
    fault: str | None
    has_timeout: bool


class Connection:
    """A battery of any kind. Its methods raise `FetchError`: a failed read is never a zero."""

    def __init__(self, driver: BatteryDriver, secret: str | None) -> None:
        self._driver, self._protocol = driver, _protocol(driver, secret)
        self._sent_kw: float | None = None
        self._sent_s = -math.inf

    def read(self) -> Reading:
        return reading_of(self._driver, self._protocol.read())

    def command(self, power_kw: float, *, from_grid: bool) -> None:
        """Send a setpoint. Call it every few seconds, to restore one that the device has lost."""
        if not self._driver.can_control:
            raise FetchError("its connection has no setpoint; add one, or only watch the battery")
        now_s = time.monotonic()
        refresh = power_kw != self._sent_kw or now_s >= self._sent_s + REFRESH_S
        power_w = power_kw * (-1000 if self._driver.invert_setpoint else 1000) + 0.0
        self._sent_kw = None
        self._protocol.command(power_w, refresh=refresh, from_grid=from_grid)
        self._sent_kw, self._sent_s = power_kw, now_s if refresh else self._sent_s

    def release(self) -> None:
        self._sent_kw = None
        if self._driver.can_control:
            self._protocol.release()


def reading_of(driver: BatteryDriver, sample: Sample) -> Reading:
    """Check a raw sample, and convert it to kW with charging positive."""
    soc_percent, power_w, fault, has_timeout = sample
    fault = fault and "".join(filter(str.isprintable, fault))
    suffix = f"; it reports {fault}" if fault else ""
    for name, value in (("state of charge", soc_percent), ("power", power_w)):
        if not math.isfinite(value):
            raise FetchError(f"the battery gives no number for its {name}{suffix}")
    if not 0 <= soc_percent <= MAX_SOC_PERCENT:
        raise FetchError(f"its state of charge reads {soc_percent:g}%: check the scale{suffix}")
    power_kw = round(power_w / (-1000 if driver.invert_power else 1000), 4) + 0.0
    return Reading(min(soc_percent, 100), power_kw, fault, has_timeout)


def _protocol(driver: BatteryDriver, secret: str | None) -> Protocol:
    if driver.registers:
        return ByRegisters(driver, driver.registers)
    if driver.kind == "http":
        return OverHttp(driver, secret)
    if driver.kind == "victron":
        return Victron(driver)
    return Storage124(driver) if driver.kind == "sunspec-124" else Controls704(driver)
