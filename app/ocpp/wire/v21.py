"""OCPP 2.1: all of 2.0.1, and cars that discharge."""

from collections.abc import Sequence

from msgspec import structs

from app.model.ocpp.stations import CARD_LENGTHS, CarLimits, Needs, Report
from app.ocpp.wire import v201
from app.ocpp.wire.dialect import Listener, Request, Verdict, listed
from app.ocpp.wire.frames import Payload, number, part

_V2X = "V2XChargingCtrlr"
_BIDIRECTIONAL = "AC_BPT", "AC_BPT_DER", "DC_BPT", "DC_ACDP_BPT"
_OFFERED_BIDIRECTIONAL = "AC_BPT", "DC_BPT", "DC_ACDP_BPT"
"""The bidirectional modes, less those in which we would have to send a grid code."""
_ONE_WAY = "AC_single_phase", "AC_two_phase", "AC_three_phase", "DC", "DC_ACDP", "WPT"
_ANSWERS: dict[str, Payload] = {
    **{name: {} for name in ("NotifyDERAlarm", "NotifyDERStartStop", "ReportDERControl")},
    **{name: {} for name in ("NotifyPriorityCharging", "ClosePeriodicEventStream")},
    "OpenPeriodicEventStream": {"status": "Rejected"},
    "PullDynamicScheduleUpdate": {"status": "Rejected"},
}
MAX_KW_OR_KWH = 10_000
"""A larger figure from a car is ignored."""


def get_abilities(evse: int | None) -> Request:
    """Ask one EVSE, or the whole station, how it can discharge."""
    component = {"name": _V2X, **({"evse": {"id": evse}} if evse else {})}
    names = "Enabled", "SupportedOperationModes", "SupportedEnergyTransferModes"
    wanted = [{"component": component, "variable": {"name": name}} for name in names]
    return "GetVariables", {"getVariableData": wanted}


def transfer_modes(values: dict[str, str]) -> tuple[str, ...]:
    """Return the modes to allow a car that lends. Empty if we cannot make it discharge."""
    modes = listed(values.get(f"{_V2X}.SupportedEnergyTransferModes"))
    is_able = (
        values.get(f"{_V2X}.Enabled", "").lower() == "true"
        and "CentralSetpoint" in listed(values.get(f"{_V2X}.SupportedOperationModes"))
        and any(mode in _OFFERED_BIDIRECTIONAL for mode in modes)
    )
    return tuple(m for m in (*_ONE_WAY, *_OFFERED_BIDIRECTIONAL) if m in modes and is_able)


def set_measurands(evse: int | None, event: str, mode: str, measurands: Sequence[str]) -> Request:
    """Ask for more samples in one kind of transaction event, in one operation mode."""
    entry = {
        "component": {"name": _V2X, **({"evse": {"id": evse}} if evse else {})},
        "variable": {"name": f"Tx{event}Measurands", "instance": mode},
        "attributeValue": ",".join(measurands),
    }
    return "SetVariables", {"setVariableData": [entry]}


def allow_transfer(ocpp_id: str, modes: Sequence[str], *, may_lend: bool) -> Request:
    one_way = [mode for mode in modes if mode in _ONE_WAY] or list(_ONE_WAY)
    allowed = list(modes) if may_lend else one_way
    return "NotifyAllowedEnergyTransfer", {
        "transactionId": ocpp_id,
        "allowedEnergyTransfer": allowed,
    }


def _reports(action: str, payload: Payload, station: Listener) -> list[Report]:
    return [
        _with_limits(report, part(payload.get("chargingNeeds")))
        if isinstance(report, Needs)
        else report
        for report in v201.DIALECT.reports(action, payload, station)
    ]


def _with_limits(needs: Needs, charging_needs: Payload) -> Needs:
    """Add the car's V2X limits and its energy target to its needs."""
    car = part(charging_needs.get("v2xChargingParameters"))

    def total_kilo(name: str) -> float | None:
        """Read a value in kW or kWh. If L2 and L3 are given, the plain name is only L1's."""
        if (first := number(car.get(name))) is None:
            return None
        total = (first + sum(number(car.get(f"{name}_L{phase}")) or 0 for phase in (2, 3))) / 1000
        return total if abs(total) < MAX_KW_OR_KWH else None

    def power_kw(name: str) -> float:
        return abs(total_kilo(name) or 0)

    floors_kwh = total_kilo("evMinV2XEnergyRequest"), total_kilo("evMinEnergyRequest")
    is_bidirectional = charging_needs.get("requestedEnergyTransfer") in _BIDIRECTIONAL
    limits = CarLimits(
        min_charge_kw=power_kw("minChargePower"),
        max_charge_kw=power_kw("maxChargePower"),
        min_discharge_kw=power_kw("minDischargePower"),
        max_discharge_kw=power_kw("maxDischargePower") * is_bidirectional,
        to_lowest_kwh=max((kwh for kwh in floors_kwh if kwh is not None), default=None),
        to_highest_kwh=total_kilo("evMaxV2XEnergyRequest"),
    )
    target_kwh = total_kilo("evTargetEnergyRequest")
    more_kwh = needs.more_kwh if target_kwh is None else max(target_kwh, 0)
    return structs.replace(needs, more_kwh=more_kwh, limits=limits)


def _answer(action: str, payload: Payload, verdict: Verdict) -> Payload | None:
    """Answer a call. A car's needs are always accepted, since a refusal can end its transaction."""
    answer = v201.DIALECT.answer(action, payload, verdict)
    if answer and action == "Authorize" and verdict.transfer_modes:
        return answer | {"allowedEnergyTransfer": list(verdict.transfer_modes)}
    return _ANSWERS.get(action, answer)


DIALECT = v201.DIALECT._replace(
    card_length=CARD_LENGTHS["ocpp2.1"], reports=_reports, answer=_answer, has_discharge=True
)
