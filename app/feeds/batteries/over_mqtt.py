"""Any battery whose power and level are on an MQTT broker."""

import time
from collections.abc import Mapping

from app.feeds.batteries.protocol import MAX_FAULT_CHARS, Sample, fault_at
from app.feeds.mqtt import Message
from app.feeds.web import FetchError
from app.model.energy.batteries import BatteryDriver

MAX_SOC_AGE_S = 900
"""The state of charge changes slowly, and many devices publish it only when it does."""


def sample(driver: BatteryDriver, latest: Mapping[str, Message]) -> Sample:
    assert driver.topic and driver.paths
    paths, power = driver.paths, latest[driver.topic]
    level = latest.get(driver.soc_topic or driver.topic)
    if level is None or time.monotonic() > level.received_s + MAX_SOC_AGE_S:
        raise FetchError(f"no recent message on {driver.soc_topic} gives the battery's level")
    power_w = power.number_at(paths.power) * paths.watts_per_unit
    fault = fault_at(power.value(), paths.fault)[:MAX_FAULT_CHARS] or None
    return Sample(level.number_at(paths.soc), power_w, fault)
