"""OCPP 2.0.1. What it calls an EVSE is a connector here: one car at a time."""

from msgspec import structs

from app.model.stations import (
    WITH_A_CAR,
    Facts,
    Needs,
    Report,
    Shown,
    Status,
    Stopped,
    Transaction,
)
from app.ocpp.wire import dialect
from app.ocpp.wire.dialect import Configuration, Dialect, Listener, Request, Verdict
from app.ocpp.wire.frames import Payload, number, part, parts, text
from app.ocpp.wire.profiles import Profile
from app.ocpp.wire.samples import samples
from app.ocpp.wire.stamps import to_seconds

_FACTS = {
    "vendor": "vendorName",
    "model": "model",
    "serial": "serialNumber",
    "firmware": "firmwareVersion",
}
_UNIT, _MEASURANDS = ("SmartChargingCtrlr", "RateUnit"), ("SampledDataCtrlr", "TxUpdatedMeasurands")
_CONFIRMED = {
    *("StatusNotification", "MeterValues", "FirmwareStatusNotification", "LogStatusNotification"),
    *("SecurityEventNotification", "NotifyEvent", "NotifyReport", "NotifyMonitoringReport"),
    *("NotifyChargingLimit", "ClearedChargingLimit", "ReportChargingProfiles"),
    *("NotifyCustomerInformation", "NotifyDisplayMessages", "ReservationStatusUpdate"),
    "PublishFirmwareStatusNotification",
}
_STATUSES = {
    "NotifyEVChargingNeeds": "Accepted",
    "NotifyEVChargingSchedule": "Accepted",
    "DataTransfer": "UnknownVendorId",
    "SignCertificate": "Rejected",
    "GetCertificateStatus": "Failed",
}


def _reports(action: str, payload: Payload, station: Listener) -> list[Report]:
    match action:
        case "TransactionEvent":
            return _transaction_event(payload, station)
        case "MeterValues" if at := dialect.metered_connector(payload.get("evseId"), station):
            return [*samples(at, None, payload.get("meterValue"), station.clock)]
        case "StatusNotification" if (at := dialect.connector(payload.get("evseId"))) is not None:
            return _status(at, payload, station)
        case "NotifyEVChargingNeeds" if at := dialect.connector(payload.get("evseId")):
            return [_needs(at, part(payload.get("chargingNeeds")))]
        case "Authorize":
            return [Shown(tag)] if (tag := _tag(payload)) else []
        case "BootNotification":
            said = part(payload.get("chargingStation"))
            return [Facts({name: text(said.get(key)) for name, key in _FACTS.items()})]
    return []


def _status(evse: int, payload: Payload, station: Listener) -> list[Report]:
    """An EVSE may have several plugs, and one that is free says nothing of a car on another."""
    status, plug = text(payload.get("connectorStatus")), number(payload.get("connectorId"))
    if status == "Occupied":
        station.plug_in_use[evse] = plug
    elif status != "Faulted" and station.plug_in_use.get(evse, plug) != plug:
        return []
    return [Status(evse, station.clock.time_s(payload.get("timestamp")), status)]


def _transaction_event(payload: Payload, station: Listener) -> list[Report]:
    info, kind = part(payload.get("transactionInfo")), payload.get("eventType")
    if (ocpp_id := text(info.get("transactionId"))) is None:
        return []
    at_s, known_at = station.clock.time_s(payload.get("timestamp")), station.connector_of(ocpp_id)
    state, tag = text(info.get("chargingState")), _tag(payload)
    at = known_at or dialect.connector(part(payload.get("evse")).get("id"))
    if not at and state in WITH_A_CAR:
        at = dialect.metered_connector(0, station)
    values = payload.get("meterValue")
    sampled = samples(at or 0, ocpp_id, values, station.clock, begin=kind == "Started")
    registers_kwh = [s.register_kwh for s in sampled if s.register_kwh is not None]
    news = Transaction(
        at_s=at_s,
        connector=at or None,
        ocpp_id=ocpp_id,
        has_car=state in WITH_A_CAR or (state != "Idle" and bool(tag or not state)),
        tag=tag,
    )
    if kind == "Started":
        return [structs.replace(news, is_start=True, start_kwh=next(iter(registers_kwh), None))]
    reports: list[Report] = [news] if tag or not known_at else []
    if kind == "Ended":
        last_kwh = registers_kwh[-1] if registers_kwh else None
        return [*map(_as_over, reports), Stopped(ocpp_id, at_s, last_kwh)]
    is_current = at and state in WITH_A_CAR and not payload.get("offline")
    return [*reports, *([Status(at, at_s, state)] if at and is_current else []), *sampled]


def _as_over(news: Report) -> Report:
    """An end that comes before its start must not open a session."""
    assert isinstance(news, Transaction)
    return structs.replace(news, has_car=False)


def _needs(evse: int, needs: Payload) -> Needs:
    car = part(needs.get("acChargingParameters") or needs.get("dcChargingParameters"))
    watt_hours = number(car.get("energyAmount"))
    more_kwh = watt_hours / 1000 if watt_hours and 0 < watt_hours < 1e7 else None
    return Needs(evse, to_seconds(needs.get("departureTime")), more_kwh)


def _tag(payload: Payload) -> str | None:
    tag = text(part(payload.get("idToken")).get("idToken"))
    return None if tag == dialect.START_TAG else tag


def _answer(action: str, payload: Payload, verdict: Verdict) -> Payload | None:
    token_info = {"idTokenInfo": {"status": "Accepted" if verdict.may_charge else "Invalid"}}
    match action:
        case "Heartbeat":
            return verdict.to_heartbeat()
        case "BootNotification":
            return verdict.to_boot()
        case "Authorize":
            return token_info
        case "TransactionEvent":
            return token_info if payload.get("idToken") else {}
        case "Get15118EVCertificate":
            return {"status": "Failed", "exiResponse": ""}
    if action in _STATUSES:
        return {"status": _STATUSES[action]}
    return {} if action in _CONFIRMED else None


def _set_profile(profile: Profile) -> Request:
    body: Payload = {
        "id": profile.id,
        "stackLevel": profile.stack_level,
        "chargingProfilePurpose": profile.purpose,
        "chargingProfileKind": profile.kind,
        "chargingSchedule": [{"id": profile.id, **profile.schedule}],
    }
    if profile.ocpp_id:
        body["transactionId"] = profile.ocpp_id
    return "SetChargingProfile", {"evseId": profile.connector, "chargingProfile": body}


def _variable(component: str, variable: str) -> Payload:
    return {"component": {"name": component}, "variable": {"name": variable}}


def _configuration(reply: Payload) -> Configuration:
    values = {
        str(part(entry.get("variable")).get("name")).lower(): entry.get("attributeValue")
        for entry in parts(reply.get("getVariableResult"))
    }
    return Configuration(
        unit=dialect.unit_of(values.get(_UNIT[1].lower())),
        measurands=dialect.listed(values.get(_MEASURANDS[1].lower())),
    )


def _setup(known: Configuration) -> list[Request]:
    wanted = {
        _MEASURANDS: dialect.with_our_measurands(known.measurands),
        ("SampledDataCtrlr", "TxUpdatedInterval"): str(dialect.SAMPLE_S),
        ("OCPPCommCtrlr", "WebSocketPingInterval"): str(dialect.PING_S),
    }
    return [
        ("SetVariables", {"setVariableData": [_variable(*name) | {"attributeValue": value}]})
        for name, value in wanted.items()
        if value
    ]


def _trigger_status(evse: int | None) -> Request:
    which = {"evse": {"id": evse, "connectorId": 1}} if evse else {}
    return "TriggerMessage", {"requestedMessage": "StatusNotification", **which}


def _remote_start(evse: int) -> Request:
    token = {"idToken": dialect.START_TAG, "type": "Central"}
    return "RequestStartTransaction", {"evseId": evse, "remoteStartId": evse, "idToken": token}


DIALECT = Dialect(
    malformed="FormatViolation",
    reports=_reports,
    answer=_answer,
    set_profile=_set_profile,
    clear_profiles=lambda purpose: (
        "ClearChargingProfile",
        {"chargingProfileCriteria": {"chargingProfilePurpose": purpose}},
    ),
    ask_configuration=(
        "GetVariables",
        {"getVariableData": [_variable(*_UNIT), _variable(*_MEASURANDS)]},
    ),
    configuration=_configuration,
    setup=_setup,
    trigger_status=_trigger_status,
    remote_start=_remote_start,
)
