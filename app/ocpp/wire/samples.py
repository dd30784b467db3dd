"""Meter values, of any version, as a register, a power and currents."""

import json
from typing import Any

from app.model.ocpp.stations import Sampled
from app.ocpp.wire.frames import Payload, number, part, parts
from app.ocpp.wire.stamps import StationClock

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
MEASURANDS = ENERGY, POWER, CURRENT
EXPORT_ENERGY, EXPORT_POWER = "Energy.Active.Export.Register", "Power.Active.Export"
EXPORT_MEASURANDS = EXPORT_ENERGY, EXPORT_POWER
SOC = "SoC"
BEGIN = "Transaction.Begin"
MAX_SIGNED, MAX_SIGNED_CHARACTERS = 10, 20_000
MAX_EXPONENT = 10
_AT_THE_CAR = None, "Outlet", "Cable", "EV"
_BY_NAME = {name.lower(): name for name in (*MEASURANDS, *EXPORT_MEASURANDS, SOC)}
_PHASES = {"": 0, "L1": 1, "L2": 2, "L3": 3, "L1-N": 1, "L2-N": 2, "L3-N": 3}
_SCALES = {
    **{name: {"": 1e-3, "wh": 1e-3, "kwh": 1.0} for name in (ENERGY, EXPORT_ENERGY)},
    **{name: {"": 1e-3, "w": 1e-3, "kw": 1.0} for name in (POWER, EXPORT_POWER)},
    CURRENT: {"": 1.0, "a": 1.0},
    SOC: {"": 1.0, "percent": 1.0},
}


def samples(
    connector: int,
    ocpp_id: str | None,
    meter_values: Any,
    clock: StationClock,
    *,
    begin: bool = False,
    only_outlet: bool = False,
) -> list[Sampled]:
    """Read meter values, in order of time.

    A sample marked as a transaction's beginning may be false, so it counts only with `begin`.
    """
    found = []
    for meter_value in parts(meter_values):
        values: dict[str, dict[int, float]] = {name: {} for name in _SCALES}
        for sample in parts(meter_value.get("sampledValue")):
            is_placed = not only_outlet or sample.get("location") in _AT_THE_CAR
            if is_placed and (begin or sample.get("context") != BEGIN):
                _read_into(sample, values)
        if any(values.values()):
            at_s, amps = clock.time_s(meter_value.get("timestamp")), values[CURRENT]
            by_phase = tuple(amps.get(n, 0) for n in range(1, max(amps, default=0) + 1))
            current_a = by_phase or tuple(amps.values()) or None
            totals = _total(values[ENERGY]), _total(values[POWER])
            # An AC charger that cannot ask the car often sends a zero.
            soc_percent = min(values[SOC].get(0, 0), 100) or None
            exports = _total(values[EXPORT_ENERGY]), _total(values[EXPORT_POWER])
            found.append(
                Sampled(connector, ocpp_id, at_s, *totals, current_a, soc_percent, *exports)
            )
    return sorted(found, key=lambda sample: sample.at_s)


def _entries(meter_values: Any) -> list[tuple[Any, Payload]]:
    return [
        (meter_value.get("timestamp"), sample)
        for meter_value in parts(meter_values)
        for sample in parts(meter_value.get("sampledValue"))
    ]


def first_register_kwh(meter_values: Any, measurand: str = ENERGY) -> float | None:
    """Return the register that is marked as the transaction's first."""
    values: dict[str, dict[int, float]] = {name: {} for name in _SCALES}
    for _, sample in _entries(meter_values):
        if sample.get("context") == BEGIN:
            _read_into(sample, values)
    return _total(values[measurand])


def signed(meter_values: Any, *, only_first: bool = False) -> tuple[str, ...]:
    """Return the signed values as they came, each with its time. Of many, the first and last."""
    found = [
        json.dumps({"timestamp": stamp, "sampledValue": sample})
        for stamp, sample in _entries(meter_values)
        if sample.get("format") == "SignedData" or "signedMeterValue" in sample
        if not only_first or sample.get("context") == BEGIN
    ]
    found = [text for text in found if len(text) <= MAX_SIGNED_CHARACTERS]
    half = MAX_SIGNED // 2
    return tuple(found if len(found) <= MAX_SIGNED else found[:half] + found[-half:])


def _read_into(sample: Payload, values: dict[str, dict[int, float]]) -> None:
    """Add one sampled value to `values`. One that cannot be read is skipped."""
    measurand = _BY_NAME.get(_stripped(sample.get("measurand") or ENERGY).lower())
    phase, value = _PHASES.get(_stripped(sample.get("phase")).upper()), number(sample.get("value"))
    if measurand is None or phase is None or value is None or sample.get("format") == "SignedData":
        return
    measure = part(sample.get("unitOfMeasure"))
    scale = _SCALES[measurand].get(_stripped(sample.get("unit") or measure.get("unit")).lower())
    exponent = number(measure.get("multiplier")) or 0
    if scale is not None and abs(exponent) < MAX_EXPONENT:
        is_outlet = sample.get("location") in (None, "Outlet")
        if is_outlet or phase not in values[measurand]:
            values[measurand][phase] = max(value * scale * 10**exponent, 0)


def _stripped(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _total(by_phase: dict[int, float]) -> float | None:
    """Return the overall value, which is under phase 0, or else the sum of the phases."""
    return by_phase.get(0, sum(by_phase.values())) if by_phase else None
