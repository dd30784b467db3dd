"""OCPP 1.6J."""

import hashlib

from app.model.stations import Facts, Report, Shown, Status, Stopped, Transaction
from app.ocpp.wire import dialect
from app.ocpp.wire.dialect import Configuration, Dialect, Listener, Request, Verdict
from app.ocpp.wire.frames import Payload, number, parts, text
from app.ocpp.wire.profiles import Profile
from app.ocpp.wire.samples import samples

_FACTS = {
    "vendor": "chargePointVendor",
    "model": "chargePointModel",
    "serial": "chargePointSerialNumber",
    "firmware": "firmwareVersion",
}
_UNIT, _MEASURANDS = "ChargingScheduleAllowedChargingRateUnit", "MeterValuesSampledData"
_CONFIRMED = {
    *("StatusNotification", "MeterValues", "StopTransaction", "DiagnosticsStatusNotification"),
    *("FirmwareStatusNotification", "SecurityEventNotification", "LogStatusNotification"),
    "SignedFirmwareStatusNotification",
}


def _reports(action: str, payload: Payload, station: Listener) -> list[Report]:
    match action:
        case "MeterValues" if at := dialect.metered_connector(payload.get("connectorId"), station):
            ocpp_id = transaction_id(payload)
            return [*samples(at, ocpp_id, payload.get("meterValue"), station.clock)]
        case "StatusNotification":
            return _status(payload, station)
        case "StartTransaction":
            return [_start(payload, station)]
        case "StopTransaction" if ocpp_id := transaction_id(payload):
            at_s = station.clock.time_s(payload.get("timestamp"))
            return [Stopped(ocpp_id, at_s, _kwh(payload.get("meterStop")))]
        case "Authorize":
            return [Shown(tag)] if (tag := _tag(payload)) else []
        case "BootNotification":
            return [Facts({name: text(payload.get(key)) for name, key in _FACTS.items()})]
    return []


def _status(payload: Payload, station: Listener) -> list[Report]:
    if (connector := dialect.connector(payload.get("connectorId"))) is None:
        return []
    at_s, error = station.clock.time_s(payload.get("timestamp")), text(payload.get("errorCode"))
    return [
        Status(connector, at_s, text(payload.get("status")), None if error == "NoError" else error)
    ]


def _start(payload: Payload, station: Listener) -> Transaction:
    same = [payload.get(key) for key in ("connectorId", "idTag", "timestamp", "meterStart")]
    return Transaction(
        at_s=station.clock.time_s(payload.get("timestamp")),
        connector=dialect.metered_connector(payload.get("connectorId"), station),
        fingerprint=hashlib.blake2b(ascii(same).encode(), digest_size=12).hexdigest(),
        needs_id=True,
        is_start=True,
        tag=_tag(payload),
        start_kwh=_kwh(payload.get("meterStart")),
    )


def transaction_id(payload: Payload) -> str | None:
    """Below 1 means none."""
    found = number(payload.get("transactionId"))
    return str(int(found)) if found and found >= 1 else None


def _tag(payload: Payload) -> str | None:
    tag = text(payload.get("idTag"))
    return None if tag == dialect.START_TAG else tag


def _kwh(watt_hours: object) -> float | None:
    found = number(watt_hours)
    return None if found is None or found < 0 else found / 1000


def _answer(action: str, _payload: Payload, verdict: Verdict) -> Payload | None:
    tag_info = {"idTagInfo": {"status": "Accepted" if verdict.may_charge else "Invalid"}}
    match action:
        case "Heartbeat":
            return verdict.to_heartbeat()
        case "BootNotification":
            return verdict.to_boot()
        case "Authorize":
            return tag_info
        case "StartTransaction":
            return tag_info | {"transactionId": int(verdict.ocpp_id or 0)}
        case "DataTransfer":
            return {"status": "UnknownVendorId"}
        case "SignCertificate":
            return {"status": "Rejected"}
    return {} if action in _CONFIRMED else None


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


def _configuration(reply: Payload) -> Configuration:
    keys = parts(reply.get("configurationKey"))
    values = {str(entry.get("key")).strip().lower(): entry.get("value") for entry in keys}
    return Configuration(
        connectors=dialect.connector(values.get("numberofconnectors")) or 0,
        unit=dialect.unit_of(values.get(_UNIT.lower())),
        measurands=dialect.listed(values.get(_MEASURANDS.lower())),
    )


def _setup(known: Configuration) -> list[Request]:
    wanted = {
        _MEASURANDS: dialect.with_our_measurands(known.measurands),
        "MeterValueSampleInterval": str(dialect.SAMPLE_S),
        "WebSocketPingInterval": str(dialect.PING_S),
    }
    return [("ChangeConfiguration", {"key": k, "value": v}) for k, v in wanted.items() if v]


def _trigger_status(connector: int | None) -> Request:
    which = {"connectorId": connector} if connector else {}
    return "TriggerMessage", {"requestedMessage": "StatusNotification", **which}


DIALECT = Dialect(
    malformed="FormationViolation",
    reports=_reports,
    answer=_answer,
    set_profile=_set_profile,
    clear_profiles=lambda purpose: ("ClearChargingProfile", {"chargingProfilePurpose": purpose}),
    ask_configuration=("GetConfiguration", {"key": ["NumberOfConnectors", _UNIT, _MEASURANDS]}),
    configuration=_configuration,
    setup=_setup,
    trigger_status=_trigger_status,
    remote_start=lambda connector: (
        "RemoteStartTransaction",
        {"connectorId": connector, "idTag": dialect.START_TAG},
    ),
)
