"""Every kind of job, by the name under which it is stored."""

from collections.abc import Mapping

from app.service.mqtt import publisher
from app.service.running import alarms
from app.service.running.energy import batteries, meters, solar
from app.service.running.grid import dimming, openadr
from app.service.running.jobs import Kind
from app.service.running.pricing import feeds


def all_kinds(publishers: Mapping[str, str]) -> dict[str, Kind]:
    """Return every kind of job. `publishers` has the base address of each kind of feed."""
    return {
        **feeds.kinds(publishers),
        **solar.kinds(publishers),
        **meters.KINDS,
        **dimming.KINDS,
        **openadr.KINDS,
        **batteries.KINDS,
        **alarms.KINDS,
        **publisher.KINDS,
    }
