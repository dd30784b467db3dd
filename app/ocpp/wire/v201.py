"""OCPP 2.0.1. What it calls an EVSE is a connector here: one car at a time."""

import re
from collections.abc import Sequence

from msgspec import structs

from app.model.ocpp.commands import Command
from app.model.ocpp.stations import (
    CARD_LENGTHS,
    WITH_A_CAR,
    Needs,
    Report,
    Status,
    Stopped,
    Transaction,
)
from app.ocpp.wire import dialect
from app.ocpp.wire.dialect import Cards, Dialect, Keys, Listener, Request, Verdict
from app.ocpp.wire.frames import Payload, number, part, parts, text
from app.ocpp.wire.profiles import Profile
from app.ocpp.wire.samples import EXPORT_ENERGY, first_register_kwh, samples, signed
from app.ocpp.wire.stamps import to_seconds

MAX_NEED_WH = 1e7
"""A car that asks for more is taken to have given no figure."""
_BOOT_KEYS = "vendorName", "model", "serialNumber", "firmwareVersion"
_KEYS = Keys(
    connectors=None,
    units="SmartChargingCtrlr.RateUnit",
    measurands="SampledDataCtrlr.TxUpdatedMeasurands",
    sample_interval="SampledDataCtrlr.TxUpdatedInterval",
    ping_interval="OCPPCommCtrlr.WebSocketPingInterval",
    card_list_enabled="LocalAuthListCtrlr.Enabled",
    cards_when_offline="AuthCtrlr.LocalAuthorizeOffline",
    unknown_cards_when_offline="AuthCtrlr.OfflineTxForUnknownIdEnabled",
)
_USUAL_KEYS = (
    *filter(None, _KEYS),
    *("OCPPCommCtrlr.HeartbeatInterval", "AuthCtrlr.AuthorizeRemoteStart", "TxCtrlr.TxStartPoint"),
    *("TxCtrlr.TxStopPoint", "TxCtrlr.EVConnectionTimeOut", "SmartChargingCtrlr.Enabled"),
)
_CONFIRMED = {
    *("NotifyEvent", "NotifyReport", "NotifyMonitoringReport", "NotifyChargingLimit"),
    *("ClearedChargingLimit", "ReportChargingProfiles", "NotifyCustomerInformation"),
    *("NotifyDisplayMessages", "ReservationStatusUpdate", "PublishFirmwareStatusNotification"),
}
_ANSWERS = {
    "NotifyEVChargingNeeds": {"status": "Accepted"},
    "NotifyEVChargingSchedule": {"status": "Accepted"},
    "GetCertificateStatus": {"status": "Failed"},
    "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
}


def _reports(action: str, payload: Payload, station: Listener) -> list[Report]:
    match action:
        case "TransactionEvent":
            return _transaction_event(payload, station)
        case "MeterValues":
            values = payload.get("meterValue")
            return dialect.meter_values(payload.get("evseId"), None, values, station)
        case "StatusNotification" if (at := dialect.connector(payload.get("evseId"))) is not None:
            return _status(at, payload, station)
        case "NotifyEvent":
            return _events(payload, station)
        case "NotifyEVChargingNeeds" if at := dialect.connector(payload.get("evseId")):
            return [_needs(at, part(payload.get("chargingNeeds")))]
        case "Authorize":
            return dialect.shown(_tag(payload))
        case "BootNotification":
            return dialect.booted(part(payload.get("chargingStation")), _BOOT_KEYS)
    return dialect.progress(action, payload)


def _events(payload: Payload, station: Listener) -> list[Report]:
    """Read the codes of faults, and the states that 2.1 may send in place of a status."""
    found: list[Report] = []
    for event in parts(payload.get("eventData")):
        component, variable = part(event.get("component")), part(event.get("variable"))
        evse = part(component.get("evse"))
        at = dialect.connector(evse.get("id")) or 0
        if (component.get("name"), variable.get("name")) == ("Connector", "AvailabilityState"):
            as_status = {
                "connectorStatus": event.get("actualValue"),
                "connectorId": evse.get("connectorId"),
            }
            found += _status(at, event | as_status, station)
        is_on = str(event.get("actualValue")).lower() == "true" and not event.get("cleared")
        if is_on and variable.get("name") in ("Problem", "Tripped", "Overload"):
            code = text(event.get("techCode") or f"{component.get('name')} {variable['name']}")
            found.append(Status(at, station.clock.now_s, vendor_error=code))
    return found


def _status(evse: int, payload: Payload, station: Listener) -> list[Report]:
    """Read an EVSE's status. That of a free plug is ignored while another plug has a car."""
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
        at = dialect.car_connector(0, station)
    if (sequence := number(payload.get("seqNo"))) is not None:
        station.saw_sequence(ocpp_id, int(sequence))
    values = payload.get("meterValue")
    sampled = samples(at or 0, ocpp_id, values, station.clock, begin=kind == "Started")
    registers_kwh = [s.register_kwh for s in sampled if s.register_kwh is not None]
    exports_kwh = [s.export_kwh for s in sampled if s.export_kwh is not None]
    if sampled:
        station.saw_own_meter()
    transaction = Transaction(
        at_s=at_s,
        connector=at or None,
        ocpp_id=ocpp_id,
        has_car=state in WITH_A_CAR or (state != "Idle" and bool(tag or not state)),
        tag=tag,
        start_kwh=first_register_kwh(values),
        signed=signed(values, only_first=kind != "Started"),
        start_export_kwh=first_register_kwh(values, EXPORT_ENERGY),
    )
    if kind == "Started":
        transaction = structs.replace(transaction, start_export_kwh=next(iter(exports_kwh), None))
        return [
            structs.replace(transaction, is_start=True, start_kwh=next(iter(registers_kwh), None))
        ]
    has_first = (transaction.start_kwh, transaction.start_export_kwh) != (None, None)
    has_new_data = tag or not known_at or has_first or transaction.signed
    if kind == "Ended":
        last_kwh = registers_kwh[-1] if registers_kwh else None
        soc_percent = next((s.soc_percent for s in reversed(sampled) if s.soc_percent), None)
        stop = Stopped(
            ocpp_id,
            at_s,
            last_kwh,
            tag,
            signed(values),
            soc_percent,
            exports_kwh[-1] if exports_kwh else None,
        )
        # An end that comes before its start must not open a session.
        return [structs.replace(transaction, has_car=False), stop] if has_new_data else [stop]
    reports: list[Report] = [transaction] if has_new_data else []
    is_current = at and state in WITH_A_CAR and not payload.get("offline")
    return [*reports, *([Status(at, at_s, state)] if at and is_current else []), *sampled]


def _needs(evse: int, needs: Payload) -> Needs:
    car = part(needs.get("acChargingParameters") or needs.get("dcChargingParameters"))
    watt_hours = number(car.get("energyAmount"))
    more_kwh = watt_hours / 1000 if watt_hours and 0 < watt_hours < MAX_NEED_WH else None
    return Needs(evse, to_seconds(needs.get("departureTime")), more_kwh)


def _tag(payload: Payload) -> str | None:
    return dialect.card(part(payload.get("idToken")).get("idToken"))


def _answer(action: str, payload: Payload, verdict: Verdict) -> Payload | None:
    if action in ("Authorize", "TransactionEvent"):
        is_asked = action == "Authorize" or payload.get("idToken")
        return {"idTokenInfo": verdict.card_status} if is_asked else {}
    if action in _CONFIRMED:
        return {}
    return _ANSWERS.get(action) or dialect.common_answer(action, verdict)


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
    if profile.offline_s is not None:
        body |= {"maxOfflineDuration": profile.offline_s, "invalidAfterOfflineDuration": True}
    return "SetChargingProfile", {"evseId": profile.connector, "chargingProfile": body}


def _variable(key: str) -> Payload:
    component, _, variable = key.partition(".")
    return {"component": {"name": component}, "variable": {"name": variable}}


def _get_values(keys: Sequence[str]) -> Request:
    return "GetVariables", {"getVariableData": [_variable(key) for key in keys or _USUAL_KEYS]}


def _values(reply: Payload) -> dict[str, str]:
    found = {}
    for entry in parts(reply.get("getVariableResult")):
        component, variable = part(entry.get("component")), part(entry.get("variable"))
        if (value := entry.get("attributeValue")) is not None:
            found[f"{component.get('name')}.{variable.get('name')}"] = str(value)
    return found


def _set_value(key: str, value: str) -> Request:
    return "SetVariables", {"setVariableData": [_variable(key) | {"attributeValue": value}]}


def _trigger_status(evse: int | None) -> Request:
    which = {"evse": {"id": evse, "connectorId": 1}} if evse else {}
    return "TriggerMessage", {"requestedMessage": "StatusNotification", **which}


def _token(card: str) -> Payload:
    """Return a card as an IdToken. Its type is not stored, so a hexadecimal id counts as RFID."""
    is_rfid = re.fullmatch(r"[0-9A-Fa-f]{8,20}", card)
    return {"idToken": card, "type": "ISO14443" if is_rfid else "Central"}


def _send_cards(cards: Cards, version: int, update: str) -> Request:
    entries = [
        {"idToken": _token(card), "idTokenInfo": {"status": "Accepted" if may else "Blocked"}}
        for card, may in cards
    ]
    listing = {"localAuthorizationList": entries} if entries else {}
    return "SendLocalList", {"versionNumber": version, "updateType": update, **listing}


def _command(command: Command, request_id: int, now: str) -> Request:
    evse, token = command.connector, _token(command.driver_id or dialect.START_TAG)
    which: Payload = {"evse": {"id": evse}} if evse else {}
    start = {"evseId": evse, "remoteStartId": request_id, "idToken": token}
    firmware = {"location": command.url, "retrieveDateTime": now}
    log = {"logType": "DiagnosticsLog", "log": {"remoteLocation": command.url}}
    requests: dict[str, Request] = {
        "restart": ("Reset", {"type": "Immediate"}),
        "stop": ("RequestStopTransaction", {"transactionId": command.ocpp_id}),
        "start": ("RequestStartTransaction", start),
        "unlock": ("UnlockConnector", {"evseId": evse, "connectorId": 1}),
        "take_out_of_service": ("ChangeAvailability", which | {"operationalStatus": "Inoperative"}),
        "put_in_service": ("ChangeAvailability", which | {"operationalStatus": "Operative"}),
        "get_configuration": _get_values([command.key] if command.key else []),
        "set_configuration": _set_value(command.key or "", command.value or ""),
        "update_firmware": ("UpdateFirmware", {"requestId": request_id, "firmware": firmware}),
        "get_diagnostics": ("GetLog", log | {"requestId": request_id}),
    }
    return requests[command.name]


DIALECT = Dialect(
    malformed="FormatViolation",
    keys=_KEYS,
    card_length=CARD_LENGTHS["ocpp2.0.1"],
    reports=_reports,
    answer=_answer,
    set_profile=_set_profile,
    clear_profiles=lambda purpose: (
        "ClearChargingProfile",
        {"chargingProfileCriteria": {"chargingProfilePurpose": purpose}},
    ),
    get_schedule=lambda evse, unit: (
        "GetCompositeSchedule",
        {"evseId": evse, "duration": dialect.SCHEDULE_QUERY_S, "chargingRateUnit": unit},
    ),
    get_values=_get_values,
    values=_values,
    set_value=_set_value,
    trigger_status=_trigger_status,
    send_cards=_send_cards,
    command=_command,
    has_transaction_status=True,
)
