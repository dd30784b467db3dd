"""Every kind of job, by the name under which it is stored."""

from collections.abc import Mapping

from app.service.mqtt import publisher
from app.service.running import (
    alarms,
    batteries,
    dimming,
    meters,
    openadr,
    price_feeds,
    solar_feeds,
)
from app.service.running.jobs import Kind


def all_kinds(publishers: Mapping[str, str]) -> dict[str, Kind]:
    """Return them, given each publisher's address."""
    return {
        **price_feeds.kinds(publishers),
        **solar_feeds.kinds(publishers),
        **meters.KINDS,
        **dimming.KINDS,
        **openadr.KINDS,
        **batteries.KINDS,
        **alarms.KINDS,
        **publisher.KINDS,
    }
