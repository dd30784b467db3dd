"""Checks a battery's signs against the grid meter: idle, one small step, and idle again."""

import time
from typing import NamedTuple

from app.control.limits import batteries as battery_loads
from app.control.regulator import batteries, headroom
from app.model.energy.batteries import BatteryDriver, SignCheck
from app.model.site.battery import Battery
from app.service.errors import ConflictError
from app.service.live.regulator import Current

STEP_SHARE, MIN_STEP_KW, MAX_STEP_KW = 0.2, 1, 10
"""The test step is this share of the battery's rated power, within these bounds."""
SETTLE_S = 8
"""The time for the battery to follow a setpoint, and for the meter to show it."""
TIMEOUT_S = 120
"""The longest check. It ends before the battery would count as not following its setpoint."""
TOLERANCE_SHARE = 0.4
"""Two changes of power count as equal if they differ by less than this share of the step."""


class Sample(NamedTuple):
    read_s: float
    meter_kw: float
    """The grid meter's power, less that of the other batteries."""
    cars_kw: float
    battery_kw: float


def refusal(cause: str) -> ConflictError:
    return ConflictError("battery_id", cause)


def step_kw(found: Current, battery: Battery) -> float:
    """Return a step that is safe even if the battery inverts it. Raises `ConflictError`."""
    site, plan, state, now_s = found.live.site, found.live.plan, found.state, found.now_s
    meter_kw, own = sample(found, battery, 0).meter_kw, state.batteries.get(battery.id)
    rated_kw = min(battery.max_charge_kw, battery.max_discharge_kw)
    size_kw = min(max(STEP_SHARE * rated_kw, MIN_STEP_KW), MAX_STEP_KW, rated_kw)
    if own is None or not size_kw:
        raise refusal("the battery has not been read yet" if size_kw else "its power is set to 0")
    meters = headroom.reserved_loads(site, plan, state, now_s)
    left = batteries.headroom(site, plan.limits, meters, state.log.offered_kw[-1], now_s)
    load = battery_loads.on_rows(site, plan.limits.rows)[:, site.batteries.index(battery)] * size_kw
    if (load > left.clip(0)).any():
        raise refusal(f"a limit has no headroom for {size_kw:g} kW; check when fewer cars charge")
    other_load_kw, needed_kwh = meter_kw - own.power_kw, size_kw * TIMEOUT_S / 3600
    if own.usable_kwh(battery) > needed_kwh and other_load_kw + site.storage_export_kw >= size_kw:
        return -size_kw
    if own.space_kwh(battery) > needed_kwh and (
        battery.charges_from_grid or -other_load_kw >= size_kw
    ):
        return size_kw
    raise refusal(f"its level and settings let it neither charge nor discharge {size_kw:g} kW now")


def sample(found: Current, battery: Battery, battery_kw: float) -> Sample:
    """Return a reading of a grid meter that includes the battery. Raises `ConflictError`."""
    site, state, now_s = found.live.site, found.state, found.now_s
    if not battery.controlled:
        raise refusal("the battery is only watched, so it is sent no test step")
    index = site.batteries.index(battery)
    others_kw = batteries.power_range_kw(site, state.batteries, now_s)[1]
    others_kw[index] = 0
    for name, meter in state.meters.items():
        is_behind = battery_loads.at_meter(site, name or None)[0]
        is_trusted = headroom.is_usable(site, meter, now_s) and meter.trust.fault != "reversed"
        if meter.includes_chargers and is_behind[index] and is_trusted:
            meter_kw = float(meter.shown[0] - is_behind @ others_kw)
            return Sample(meter.read_s, meter_kw, state.log.offered_kw[-1].sum(), battery_kw)
    raise refusal("the check needs fresh readings from a grid meter that has the battery behind it")


class Run:
    """One check. The driver sends `setpoint_kw`, and calls `advance` after each reading."""

    def __init__(self, driver: BatteryDriver) -> None:
        self._driver, self._end_s = driver, time.monotonic() + TIMEOUT_S
        self._step_kw = 0.0
        self._since_s: float | None = None
        self._samples: list[Sample] = []

    @property
    def setpoint_kw(self) -> float:
        return self._step_kw if len(self._samples) == 1 else 0

    def advance(
        self, found: Current, battery: Battery, battery_kw: float | None
    ) -> SignCheck | None:
        """Return the outcome, once there is one. `battery_kw` is None if it could not be read."""
        now_s = found.now_s
        try:
            if battery_kw is None or time.monotonic() >= self._end_s:
                raise refusal("the battery or the meter did not answer in time")
            latest = sample(found, battery, battery_kw)
            if self._since_s is None:
                self._since_s = now_s
            elif latest.read_s >= self._since_s + SETTLE_S:
                self._step_kw = self._step_kw or step_kw(found, battery)
                self._samples, self._since_s = [*self._samples, latest], now_s
        except ConflictError as error:
            return unclear(now_s, error.cause)
        is_done = len(self._samples) == 3
        return judge(self._driver, self._step_kw, self._samples, now_s) if is_done else None


def unclear(now_s: float, cause: str) -> SignCheck:
    return SignCheck(now_s, "unclear", f"No verdict: {cause}.")


def judge(driver: BatteryDriver, told_kw: float, samples: list[Sample], now_s: float) -> SignCheck:
    """Return the verdict on three samples: before, during and after a step of `told_kw`."""
    before, during, after = samples
    margin_kw, cars_kw = TOLERANCE_SHARE * abs(told_kw), [each.cars_kw for each in samples]
    if max(abs(after.meter_kw - before.meter_kw), max(cars_kw) - min(cars_kw)) > margin_kw:
        return unclear(now_s, "the site's load changed during the check; retry when it is steady")
    meter_kw = during.meter_kw - (before.meter_kw + after.meter_kw) / 2
    read_kw = during.battery_kw - (before.battery_kw + after.battery_kw) / 2
    told = f"told to {'charge' if told_kw > 0 else 'discharge'} {abs(told_kw):.1f} kW"
    seen = f"{told}, it read {read_kw:+.1f} kW, and the meter moved {meter_kw:+.1f} kW"
    if abs(abs(meter_kw) - abs(told_kw)) > margin_kw:
        advice = "Check that remote control is on, the setpoint's scale, and the meter's place"
        return unclear(now_s, f"{seen}. {advice}")
    if abs(abs(read_kw) - abs(meter_kw)) > margin_kw:
        return unclear(now_s, f"{seen}. Check the scale and word order of its power")
    is_wrong = {"reading": read_kw * meter_kw < 0, "setpoint": told_kw * meter_kw < 0}
    if not any(is_wrong.values()):
        return SignCheck(now_s, "correct", f"The signs are correct: {seen}.")
    parts = " and ".join(f"its {part}" for part in is_wrong if is_wrong[part])
    right = driver.invert_power ^ is_wrong["reading"], driver.invert_setpoint ^ is_wrong["setpoint"]
    text = f"Invert {parts}: {seen}."
    if all(is_wrong.values()):
        text += " First check that the meter shows import as positive."
    return SignCheck(now_s, "wrong", text, *right)
