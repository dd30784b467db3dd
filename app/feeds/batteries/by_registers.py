"""Any battery on Modbus, by a map of its registers."""

from app.feeds import modbus
from app.feeds.batteries.protocol import Sample
from app.feeds.modbus import Device, words_of
from app.model.energy.batteries import BatteryRegisters, ReadRegister, WrittenRegister
from app.model.energy.meters import Endpoint


class ByRegisters:
    def __init__(self, where: Endpoint, layout: BatteryRegisters) -> None:
        self._where, self._layout = where, layout

    def read(self) -> Sample:
        layout = self._layout
        with modbus.connected(self._where) as device:
            code = layout.fault and _read(device, layout.fault)
            fault = f"code {code:.0f}" if code else None
            soc_percent, power_w = _read(device, layout.soc), _read(device, layout.power)
            return Sample(soc_percent, power_w, fault, layout.has_timeout)

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        setpoint = self._layout.setpoint
        assert setpoint
        with modbus.connected(self._where) as device:
            for each in self._layout.enable:
                _write(device, each, each.value, refresh=refresh)
            _write(device, setpoint, power_w / setpoint.scale, refresh=refresh)

    def release(self) -> None:
        """Write the release registers. Without any, set zero power until the battery times out."""
        layout = self._layout
        with modbus.connected(self._where) as device:
            if layout.setpoint and not layout.release:
                _write(device, layout.setpoint, 0, refresh=True)
            for each in layout.release:
                _write(device, each, each.value, refresh=True)


def _read(device: Device, at: ReadRegister) -> float:
    value = device.number(at.address, at.number, at.table, low_word_first=at.low_word_first)
    return value * at.scale


def _write(device: Device, at: WrittenRegister, value: float, *, refresh: bool) -> None:
    words = words_of(value, at.number, low_word_first=at.low_word_first)
    if not at.write_only:
        device.put(at.address, words, refresh=refresh and not at.stored)
    elif refresh:
        device.write(at.address, words)
