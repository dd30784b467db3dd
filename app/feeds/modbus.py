"""Modbus TCP: reads and writes registers, and reads a meter by a register map or by SunSpec."""

import logging
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from app.feeds.web import FetchError, cause_of
from app.model.energy.meters import Endpoint, Registers

DEFAULT_PORT = 502
TIMEOUT_S, MAX_MODELS = 2, 30
READ_BACK_RETRY_S = 0.3
"""The wait before a second read-back. A gateway may confirm a write before passing it on."""
_STRUCT_FORMATS = {"float32": ">f", "int32": ">i", "int16": ">h", "uint32": ">I", "uint16": ">H"}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no answer behind the gateway",
}
_NO_ANSWER_HINTS = {
    "ConnectionException": "no connection; check host and port, and that Modbus TCP is on",
    "ModbusIOException": "it is connected, and silent; check device_id and rtu",
}
_SUNSPEC_MARK, _SUNSPEC_END, _NOT_IMPLEMENTED = [0x5375, 0x6E53], 0xFFFF, -0x8000
_SUNSPEC_BASES = (40_000, 0, 50_000)
_MAX_SCALE_FACTOR = 10
_EM24_OVERFLOW = 0x7FFF0000
_INVERTER_WATTS = {101: (14, 15), 102: (14, 15), 103: (14, 15), 701: (10, 116)}
"""By model: the offsets of W and of its scale factor."""

# It would log every failed read; we report a failure when it begins.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Values(NamedTuple):
    """A meter's raw values, in its own units. Lists are by phase, and empty if it has none."""

    power: float
    phase_amps: list[float]
    phase_power: list[float]


class _RefusedError(FetchError):
    pass


class Device:
    def __init__(self, client: ModbusTcpClient, device_id: int) -> None:
        self._client, self._id = client, device_id

    def words(self, address: int, count: int, table: str = "holding") -> list[int]:
        client = self._client
        read = client.read_input_registers if table == "input" else client.read_holding_registers
        answer = read(address, count=count, device_id=self._id)
        if answer.isError() or len(answer.registers) != count:
            what = f"give {table} register {address}"
            raise _RefusedError(f"the device refuses to {what}{_cause(answer)}")
        return list(answer.registers)

    def bit(self, address: int, table: str) -> bool:
        read = self._client.read_coils if table == "coil" else self._client.read_discrete_inputs
        answer = read(address, count=1, device_id=self._id)
        if answer.isError() or not answer.bits:
            what = "coil" if table == "coil" else "discrete input"
            raise _RefusedError(f"the device refuses to give {what} {address}{_cause(answer)}")
        return answer.bits[0]

    def number(
        self, address: int, kind: str, table: str = "holding", *, low_word_first: bool = False
    ) -> float:
        words = self.words(address, struct.calcsize(_STRUCT_FORMATS[kind]) // 2, table)
        return _number(words[::-1] if low_word_first else words, _STRUCT_FORMATS[kind])

    def write(self, address: int, words: list[int]) -> None:
        answer = self._client.write_registers(address, words, device_id=self._id)
        if answer.isError():
            raise _RefusedError(f"the device refuses to set register {address}{_cause(answer)}")

    def put(self, address: int, words: list[int], *, refresh: bool = False) -> None:
        """Write registers, and check them by reading them back.

        Unless `refresh` is set, an unchanged value is not written, since writes may wear flash.
        """
        if not refresh and self.words(address, len(words)) == words:
            return
        self.write(address, words)
        for wait_s in (0, READ_BACK_RETRY_S):
            time.sleep(wait_s)
            if (found := self.words(address, len(words))) == words:
                return
        cause = "remote control may be off, or another controller on"
        raise FetchError(f"register {address} was set to {words}, and holds {found}: {cause}")

    def other(self, device_id: int) -> "Device":
        """Return another device behind the same gateway."""
        return Device(self._client, device_id)


def _cause(answer: ModbusPDU) -> str:
    code = answer.exception_code
    return f" ({_EXCEPTIONS.get(code, f'exception {code}')})" if code else ""


def words_of(value: float, kind: str, *, low_word_first: bool = False) -> list[int]:
    """Return the registers that hold this number. For an integer type it is truncated."""
    try:
        data = struct.pack(
            _STRUCT_FORMATS[kind], value if kind == "float32" else int(round(value, 6))
        )
    except (struct.error, OverflowError, ValueError):
        raise FetchError(f"{value:g} does not fit a register of type {kind}") from None
    words = list(struct.unpack(f">{len(data) // 2}H", data))
    return words[::-1] if low_word_first else words


@contextmanager
def connected(where: Endpoint) -> Iterator[Device]:
    """Connect to a device. Keep it short, since gateways accept few connections."""
    framer = FramerType.RTU if where.rtu else FramerType.SOCKET
    host, port = where.host or "", where.port or DEFAULT_PORT
    try:
        with ModbusTcpClient(
            host, port=port, framer=framer, timeout=TIMEOUT_S, retries=0
        ) as client:
            yield Device(client, where.device_id)
    except (ModbusException, OSError, ValueError) as error:
        cause = _NO_ANSWER_HINTS.get(type(error).__name__) or cause_of(error)
        raise FetchError(f"no answer from the device ({cause})") from None


def _number(words: list[int], form: str) -> float:
    return float(struct.unpack(form, struct.pack(f">{len(words)}H", *words))[0])


def by_map(device: Device, layout: Registers) -> Values:
    """Read a meter's values from the given registers."""

    def at(address: int) -> float:
        value = device.number(
            address, layout.number, layout.table, low_word_first=layout.low_word_first
        )
        if layout.number == "int32" and value >= _EM24_OVERFLOW:
            raise FetchError(f"register {address} has overflowed")
        return value

    amps, power = ([*map(at, three or ())] for three in (layout.phase_amps, layout.phase_power))
    return Values(at(layout.power), amps, power)


def sunspec_models(device: Device) -> Iterator[tuple[int, int]]:
    """Yield each model's id and address. A point's offset counts from that address."""
    address = _sunspec_base(device) + 2
    for _ in range(MAX_MODELS):
        model, length = device.words(address, 2)
        if model == _SUNSPEC_END:
            return
        yield model, address
        address += length + 2


def by_sunspec(device: Device, *, is_solar: bool = False) -> Values:
    """Read the first meter model; for solar output, an inverter model if that comes first."""
    for model, address in sunspec_models(device):
        if is_solar and (watts_given := inverter_watts(device, model, address)) is not None:
            return Values(watts_given, [], [])
        if 201 <= model <= 204:  # meters with integers and scale factors
            words = device.words(address, 23)
            amps, watts = scaled(words[3:6], words[6]), scaled(words[18:22], words[22])
            return Values(watts[0], amps, watts[1:])
        if 211 <= model <= 214:  # meters with floats
            words = device.words(address, 36)
            floats = [_number(words[at : at + 2], ">f") for at in (28, 4, 6, 8, 30, 32, 34)]
            return Values(floats[0], floats[1:4], floats[4:])
    raise FetchError(f"the device has no SunSpec {'inverter or ' * is_solar}meter model")


def inverter_watts(device: Device, model: int, address: int) -> float | None:
    """Return the AC power in a SunSpec inverter model, or None for any other model."""
    if 111 <= model <= 113:
        return _number(device.words(address + 22, 2), ">f")
    if model in _INVERTER_WATTS:
        value, scale = _INVERTER_WATTS[model]
        words = device.words(address, scale + 1)
        return scaled([words[value]], words[scale])[0]
    return None


def _sunspec_base(device: Device) -> int:
    for base in _SUNSPEC_BASES:
        with suppress(_RefusedError):
            if device.words(base, 2) == _SUNSPEC_MARK:
                return base
    raise FetchError("the device does not speak SunSpec")


def scaled(words: list[int], scale_word: int) -> list[float]:
    """Apply a SunSpec scale factor to signed registers. A value that is not implemented is NaN."""
    *values, scale = (_number([word], ">h") for word in (*words, scale_word))
    factor = 10**scale if abs(scale) <= _MAX_SCALE_FACTOR else float("nan")
    return [float("nan") if value == _NOT_IMPLEMENTED else value * factor for value in values]
