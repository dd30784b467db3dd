"""OCPP 1.6J."""

import hashlib
from collections.abc import Sequence

from app.model.ocpp.commands import Command
from app.model.ocpp.stations import CARD_LENGTHS, Report, Status, Stopped, Transaction
from app.ocpp.wire import dialect
from app.ocpp.wire.dialect import Cards, Dialect, Keys, Listener, Request, Verdict
from app.ocpp.wire.frames import Payload, number, parts, text
from app.ocpp.wire.profiles import Profile
from app.ocpp.wire.samples import signed

_BOOT_KEYS = "chargePointVendor", "chargePointModel", "chargePointSerialNumber", "firmwareVersion"
_CONFIRMED = "StopTransaction", "DiagnosticsStatusNotification", "SignedFirmwareStatusNotification"


def _reports(action: str, payload: Payload, station: Listener) -> list[Report]:
    match action:
        case "MeterValues":
            return _meter_values(payload, station)
        case "StatusNotification":
            return _status(payload, station)
        case "StartTransaction":
            return [_start(payload, station)]
        case "StopTransaction":
            at_s, kwh = station.clock.time_s(payload.get("timestamp")), payload.get("meterStop")
            values = signed(payload.get("transactionData"))
            return [Stopped(transaction_id(payload), at_s, _kwh(kwh), _tag(payload), values)]
        case "Authorize":
            return dialect.shown(_tag(payload))
        case "BootNotification":
            return dialect.booted(payload, _BOOT_KEYS)
    return dialect.progress(action, payload)


def _meter_values(payload: Payload, station: Listener) -> list[Report]:
    ocpp_id, values = transaction_id(payload), payload.get("meterValue")
    reports = dialect.meter_values(payload.get("connectorId"), ocpp_id, values, station)
    first = signed(values, only_first=True)
    if first and (at := station.connector_of(ocpp_id)):
        now_s = station.clock.now_s
        reports.append(Transaction(at_s=now_s, connector=at, ocpp_id=ocpp_id, signed=first))
    return reports


def _status(payload: Payload, station: Listener) -> list[Report]:
    if (connector := dialect.connector(payload.get("connectorId"))) is None:
        return []
    at_s, error = station.clock.time_s(payload.get("timestamp")), text(payload.get("errorCode"))
    status = text(payload.get("status"))
    if error == "NoError" and status != "Faulted":
        return [Status(connector, at_s, status)]
    vendor_error = text(payload.get("vendorErrorCode") or payload.get("info"))
    return [Status(connector, at_s, status, None if error == "NoError" else error, vendor_error)]


def _start(payload: Payload, station: Listener) -> Transaction:
    identity = [payload.get(key) for key in ("connectorId", "idTag", "timestamp", "meterStart")]
    return Transaction(
        at_s=station.clock.time_s(payload.get("timestamp")),
        connector=dialect.car_connector(payload.get("connectorId"), station),
        fingerprint=hashlib.blake2b(ascii(identity).encode(), digest_size=12).hexdigest(),
        needs_id=True,
        is_start=True,
        tag=_tag(payload),
        start_kwh=_kwh(payload.get("meterStart")),
    )


def transaction_id(payload: Payload) -> str | None:
    """Read a transaction's id. A number below 1 means that there is none."""
    found = number(payload.get("transactionId"))
    return str(int(found)) if found and found >= 1 else None


def _tag(payload: Payload) -> str | None:
    return dialect.card(payload.get("idTag"))


def _kwh(watt_hours: object) -> float | None:
    found = number(watt_hours)
    return None if found is None or found < 0 else found / 1000


def _answer(action: str, _payload: Payload, verdict: Verdict) -> Payload | None:
    if action == "Authorize":
        return {"idTagInfo": verdict.card_status}
    if action == "StartTransaction":
        return {"idTagInfo": verdict.card_status, "transactionId": int(verdict.ocpp_id or 0)}
    return {} if action in _CONFIRMED else dialect.common_answer(action, verdict)


def _set_profile(profile: Profile) -> Request:
    body: Payload = {
        "chargingProfileId": profile.id,
        "stackLevel": profile.stack_level,
        "chargingProfilePurpose": profile.purpose,
        "chargingProfileKind": profile.kind,
        "chargingSchedule": profile.schedule,
    }
    if profile.ocpp_id:
        body["transactionId"] = int(number(profile.ocpp_id) or 0)
    return "SetChargingProfile", {"connectorId": profile.connector, "csChargingProfiles": body}


def _get_values(keys: Sequence[str]) -> Request:
    return "GetConfiguration", {"key": list(keys)} if keys else {}


def _values(reply: Payload) -> dict[str, str]:
    entries = parts(reply.get("configurationKey"))
    return {str(entry.get("key")).strip(): str(entry.get("value") or "") for entry in entries}


def _set_value(key: str, value: str) -> Request:
    return "ChangeConfiguration", {"key": key, "value": value}


def _trigger_status(connector: int | None) -> Request:
    which = {"connectorId": connector} if connector else {}
    return "TriggerMessage", {"requestedMessage": "StatusNotification", **which}


def _send_cards(cards: Cards, version: int, update: str) -> Request:
    entries = [
        {"idTag": card, "idTagInfo": {"status": "Accepted" if may_charge else "Blocked"}}
        for card, may_charge in cards
    ]
    listing = {"localAuthorizationList": entries} if entries else {}
    return "SendLocalList", {"listVersion": version, "updateType": update, **listing}


def _command(command: Command, _number: int, now: str) -> Request:
    at = {"connectorId": command.connector or 0}
    requests: dict[str, Request] = {
        "restart": ("Reset", {"type": "Hard" if command.hard else "Soft"}),
        "stop": ("RemoteStopTransaction", {"transactionId": int(number(command.ocpp_id) or 0)}),
        "start": ("RemoteStartTransaction", at | {"idTag": command.driver_id or dialect.START_TAG}),
        "unlock": ("UnlockConnector", at),
        "take_out_of_service": ("ChangeAvailability", at | {"type": "Inoperative"}),
        "put_in_service": ("ChangeAvailability", at | {"type": "Operative"}),
        "get_configuration": _get_values([command.key] if command.key else []),
        "set_configuration": _set_value(command.key or "", command.value or ""),
        "update_firmware": ("UpdateFirmware", {"location": command.url, "retrieveDate": now}),
        "get_diagnostics": ("GetDiagnostics", {"location": command.url}),
    }
    return requests[command.name]


DIALECT = Dialect(
    malformed="FormationViolation",
    keys=Keys(
        connectors="NumberOfConnectors",
        units="ChargingScheduleAllowedChargingRateUnit",
        measurands="MeterValuesSampledData",
        sample_interval="MeterValueSampleInterval",
        ping_interval="WebSocketPingInterval",
        card_list_enabled="LocalAuthListEnabled",
        cards_when_offline="LocalAuthorizeOffline",
        unknown_cards_when_offline="AllowOfflineTxForUnknownId",
    ),
    card_length=CARD_LENGTHS["ocpp1.6"],
    reports=_reports,
    answer=_answer,
    set_profile=_set_profile,
    clear_profiles=lambda purpose: ("ClearChargingProfile", {"chargingProfilePurpose": purpose}),
    get_schedule=lambda connector, unit: (
        "GetCompositeSchedule",
        {"connectorId": connector, "duration": dialect.SCHEDULE_QUERY_S, "chargingRateUnit": unit},
    ),
    get_values=_get_values,
    values=_values,
    set_value=_set_value,
    trigger_status=_trigger_status,
    send_cards=_send_cards,
    command=_command,
)
