"""A Victron ESS in mode 3, external control, through its GX device.

Mode 2 takes a target for the grid and has no documented timeout, so it is not used.
"""

from app.feeds import modbus
from app.feeds.batteries.protocol import Sample
from app.feeds.modbus import Device, scaled, words_of
from app.feeds.web import FetchError
from app.model.energy.batteries import BatteryDriver

# The system's device id, registers and values
_SYSTEM_ID, _SOC, _ESS_MODE, _EXTERNAL_CONTROL = 100, 843, 2902, 3
# The inverter's registers and values
_AC_IN, _AC_OUT, _PHASES, _STATE, _FAULT = 12, 23, 28, 31, 2
_INT16_SETPOINTS, _INT32_SETPOINTS, _MAX_INT16_W = (37, 40, 41), (96, 98, 100), 32_767


class Victron:
    def __init__(self, driver: BatteryDriver) -> None:
        self._driver = driver

    def read(self) -> Sample:
        with modbus.connected(self._driver) as inverter:
            phases = _phases(inverter)
            power_w = sum(_watts(inverter, _AC_IN, phases)) - sum(_watts(inverter, _AC_OUT, phases))
            state, error = inverter.words(_STATE, 2)
            fault = f"VE.Bus error {error}" if error or state == _FAULT else None
            return Sample(inverter.other(_SYSTEM_ID).number(_SOC, "uint16"), power_w, fault)

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        """Set the AC input's power: the battery's, plus the loads on the AC output."""
        with modbus.connected(self._driver) as inverter:
            phases = _phases(inverter)
            inverter.other(_SYSTEM_ID).put(_ESS_MODE, [_EXTERNAL_CONTROL])
            for phase, load_w in enumerate(_watts(inverter, _AC_OUT, phases)):
                watts = power_w / phases + load_w
                if abs(watts) <= _MAX_INT16_W:  # old firmware has only these registers
                    inverter.put(_INT16_SETPOINTS[phase], words_of(watts, "int16"), refresh=refresh)
                else:
                    inverter.put(_INT32_SETPOINTS[phase], words_of(watts, "int32"), refresh=refresh)

    def release(self) -> None:
        with modbus.connected(self._driver) as inverter:
            system = inverter.other(_SYSTEM_ID)
            if system.words(_ESS_MODE, 1) == [_EXTERNAL_CONTROL]:
                system.put(_ESS_MODE, [self._driver.ess_mode])


def _phases(inverter: Device) -> int:
    if (phases := inverter.words(_PHASES, 1)[0]) not in (1, 2, 3):
        raise FetchError(f"the inverter shows {phases} phases; check its Modbus address")
    return phases


def _watts(inverter: Device, first: int, phases: int) -> list[float]:
    """Read a power for each phase, from registers that count tens of watts."""
    return scaled(inverter.words(first, phases), 1)
