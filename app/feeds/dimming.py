"""Reads the grid operator's dimming signal (German section 14a) from a relay or device."""

from app.feeds import modbus
from app.feeds.http_device import json_at
from app.feeds.web import value_at
from app.model.grid.dimming import Dimming


def read(dimming: Dimming, password: str | None) -> object:
    """Return the value as the device gives it. Raises `FetchError`."""
    if dimming.url and dimming.path:
        return value_at(json_at(dimming.url, password), dimming.path)
    place = dimming.modbus
    assert place
    with modbus.connected(dimming) as device:
        if place.table in ("coil", "discrete"):
            return device.bit(place.address, place.table)
        return device.number(
            place.address, place.number, place.table, low_word_first=place.low_word_first
        )
