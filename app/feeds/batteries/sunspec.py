"""Batteries that speak SunSpec. Offsets count from a model's ID, and power is positive outwards."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from app.feeds import modbus
from app.feeds.batteries.protocol import TIMEOUT_S, Sample
from app.feeds.modbus import Device, scaled, words_of
from app.feeds.web import FetchError
from app.model.energy.meters import Endpoint

_ABSENT = 0xFFFF
_INVERTERS = (701, 101, 102, 103, 111, 112, 113)
# Model 124
_W_CHA_MAX, _STOR_CTL_MOD, _CHA_STATE, _CHA_ST, _OUT_W_RTE, _RVRT_TMS = 2, 5, 8, 11, 12, 15
_CHA_GRI_SET, _W_CHA_MAX_SF, _CHA_STATE_SF, _RTE_SF = 17, 18, 22, 25
_BOTH_LIMITS = 3
_CHA_ST_FAULTS = {1: "ChaSt is OFF: no storage is available", 7: "ChaSt is TESTING: it calibrates"}
# Model 704
_W_SET_ENA, _W_SET_MOD, _W_SET, _ENA_RVRT, _W_SET_RVRT_TMS, _W_SET_SF = 22, 23, 24, 30, 31, 55
_WATTS = 1
# Model 713
_SOC, _STA, _PCT_SF, _STA_ERROR = 4, 6, 8, 2
# Model 701
_ALRM, _MN_ALRM_INFO, _INFO_WORDS = 6, 123, 32
# Model 802
_BANK_W, _BANK_W_SF = 47, 63
# Model 160, and each of its modules
_DCW_SF, _N, _FIRST_MODULE, _MODULE_WORDS, _ID_STR, _DCW, _MAX_MODULES = 4, 8, 10, 20, 1, 11, 16


class _SunSpec:
    def __init__(self, where: Endpoint) -> None:
        self._where = where
        self._models: dict[int, int] = {}

    @contextmanager
    def _connected(self) -> Iterator[Device]:
        """Connect. After a failure the models are rescanned, since an update may move them."""
        try:
            with modbus.connected(self._where) as device:
                self._models = self._models or dict(reversed([*modbus.sunspec_models(device)]))
                yield device
        except FetchError:
            self._models = {}
            raise

    def _model(self, device: Device, model: int, last: int) -> tuple[int, list[int]]:
        """Return a model's address, and its registers up to the offset `last`."""
        if model not in self._models:
            found = ", ".join(map(str, sorted(self._models)))
            raise FetchError(f"the device has no SunSpec model {model}; it has {found}")
        words = device.words(self._models[model], last + 1)
        if words[0] != model:
            raise FetchError(f"SunSpec model {model} has moved")
        return self._models[model], words

    def _inverter_w(self, device: Device) -> float:
        model = next((model for model in _INVERTERS if model in self._models), _INVERTERS[0])
        return modbus.inverter_watts(device, model, self._model(device, model, 1)[0]) or 0


class Storage124(_SunSpec):
    """Model 124 takes minimum and maximum power, in percent. For a setpoint, both are equal."""

    def read(self) -> Sample:
        with self._connected() as device:
            _, words = self._model(device, 124, _RTE_SF)
            return Sample(
                _unsigned(words[_CHA_STATE], words[_CHA_STATE_SF]),
                -self._discharge_w(device),
                _CHA_ST_FAULTS.get(words[_CHA_ST]),
                has_timeout=words[_RVRT_TMS] != _ABSENT,
            )

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        with self._connected() as device:
            at, words = self._model(device, 124, _RTE_SF)
            max_w = _unsigned(words[_W_CHA_MAX], words[_W_CHA_MAX_SF])
            if power_w and not max_w > 0:
                raise FetchError("the battery takes no power now: its WChaMax is 0")
            percent = max(min(100 * power_w / max_w, 100), -100) if power_w else 0
            rate = percent / _factor(words[_RTE_SF])
            if words[_RVRT_TMS] != _ABSENT:
                device.put(at + _RVRT_TMS, [TIMEOUT_S])
            if from_grid and power_w > 0 and words[_CHA_GRI_SET] != _ABSENT:
                device.put(at + _CHA_GRI_SET, [1])
            # In one write, since a device may refuse a window whose ends have crossed.
            window = words_of(-rate, "int16") + words_of(rate, "int16")
            device.put(at + _OUT_W_RTE, window, refresh=refresh)
            device.put(at + _STOR_CTL_MOD, [_BOTH_LIMITS], refresh=refresh)

    def release(self) -> None:
        with self._connected() as device:
            at, words = self._model(device, 124, _RTE_SF)
            device.put(at + _STOR_CTL_MOD, [0])
            device.put(at + _OUT_W_RTE, 2 * words_of(100 / _factor(words[_RTE_SF]), "int16"))

    def _discharge_w(self, device: Device) -> float:
        """Read the discharge power from another model, since model 124 has none.

        The inverter's own power is the battery's only if it has no solar panels.
        """
        if 802 in self._models:
            _, words = self._model(device, 802, _BANK_W_SF)
            return scaled([words[_BANK_W]], words[_BANK_W_SF])[0]
        return self._modules_w(device) if 160 in self._models else self._inverter_w(device)

    def _modules_w(self, device: Device) -> float:
        """Read the discharge power from model 160, which lists each direction as a DC input."""
        at, words = self._model(device, 160, _N)
        watts = {}
        for index in range(min(words[_N], _MAX_MODULES)):
            module = device.words(at + _FIRST_MODULE + index * _MODULE_WORDS, _DCW + 1)
            name = _text(module[_ID_STR : _ID_STR + 8]).lower().partition(" ")[0]
            # The direction that is not in use may have no value.
            watts[name] = 0 if module[_DCW] == _ABSENT else _unsigned(module[_DCW], words[_DCW_SF])
        if not {"stcha", "stdischa"} <= watts.keys():
            cause = "it has no model 802, and no inputs named StCha and StDisCha in model 160"
            raise FetchError(f"the battery's power cannot be told from the panels': {cause}")
        return watts["stdischa"] - watts["stcha"]


class Controls704(_SunSpec):
    """Model 704 sets the inverter's AC power in watts, and 713 has the state of charge."""

    def read(self) -> Sample:
        with self._connected() as device:
            _, storage = self._model(device, 713, _PCT_SF)
            fault = "the storage's status is ERROR" if storage[_STA] == _STA_ERROR else None
            return Sample(
                _unsigned(storage[_SOC], storage[_PCT_SF]),
                -self._inverter_w(device),
                self._alarm(device) or fault,
                704 in self._models and _has_timer(self._model(device, 704, _W_SET_SF)[1]),
            )

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        with self._connected() as device:
            at, words = self._model(device, 704, _W_SET_SF)
            setpoint = words_of(-power_w / _factor(words[_W_SET_SF]), "int32")
            if _has_timer(words):
                device.put(at + _W_SET_RVRT_TMS, words_of(TIMEOUT_S, "uint32"))
            if words[_ENA_RVRT] != _ABSENT:
                device.put(at + _ENA_RVRT, [0])
            device.put(at + _W_SET_MOD, [_WATTS])
            device.put(at + _W_SET, setpoint, refresh=refresh)
            device.put(at + _W_SET_ENA, [1], refresh=refresh)

    def release(self) -> None:
        with self._connected() as device:
            device.put(self._model(device, 704, 1)[0] + _W_SET_ENA, [0])

    def _alarm(self, device: Device) -> str | None:
        if 701 not in self._models:
            return None
        at, words = self._model(device, 701, _ALRM + 1)
        if (bits := words[_ALRM] << 16 | words[_ALRM + 1]) in (0, 0xFFFF_FFFF):
            return None
        info = _text(device.words(at + _MN_ALRM_INFO, _INFO_WORDS))
        return f"alarm {bits:#x}" + (f": {info}" if info else "")


def _has_timer(words: list[int]) -> bool:
    return words[_W_SET_RVRT_TMS : _W_SET_RVRT_TMS + 2] != [_ABSENT] * 2


def _unsigned(word: int, scale_word: int) -> float:
    return math.nan if word == _ABSENT else word * scaled([1], scale_word)[0]


def _factor(scale_word: int) -> float:
    if math.isnan(factor := scaled([1], scale_word)[0]):
        raise FetchError("the device gives no scale factor for its setpoint, so it takes none")
    return factor


def _text(words: list[int]) -> str:
    return struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode(errors="replace")
