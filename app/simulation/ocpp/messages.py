"""The messages that a simulated station sends, in each version of OCPP."""

from dataclasses import dataclass
from typing import Any

from app.model.slots import iso
from app.simulation.by_slot.car import Car

MAX_ID_TAG_CHARS = 20
Message = tuple[str, dict[str, Any]]


@dataclass
class Charge:
    """A car on a connector, and its transaction."""

    car: Car
    connector: int
    started_s: float
    start_wh: int
    ocpp_id: str | None = None
    messages: int = 0
    followed_kw: float | None = None
    """The limit that its car has reached, where cars are simulated by the second."""

    @property
    def register_wh(self) -> int:
        return self.start_wh + round(1000 * self.car.energy_kwh)


class Version16:
    protocol = "ocpp1.6"

    def boot(self) -> Message:
        return "BootNotification", {
            "chargePointVendor": "Driftcharge",
            "chargePointModel": "Simulated",
        }

    def status(self, connector: int, has_car: bool, now_s: float) -> Message:
        state = {"status": "Charging" if has_car else "Available", "errorCode": "NoError"}
        return "StatusNotification", {"connectorId": connector, "timestamp": iso(now_s), **state}

    def start(self, charge: Charge) -> Message:
        return "StartTransaction", {
            "connectorId": charge.connector,
            "idTag": (charge.car.stay.driver_id or charge.car.stay.session_id)[-MAX_ID_TAG_CHARS:],
            "meterStart": charge.start_wh,
            "timestamp": iso(charge.started_s),
        }

    def sample(self, charge: Charge, power_kw: float, now_s: float) -> Message:
        values = [
            {"value": str(charge.register_wh)},
            {"value": f"{1000 * power_kw:.0f}", "measurand": "Power.Active.Import", "unit": "W"},
        ]
        return "MeterValues", {
            "connectorId": charge.connector,
            "transactionId": int(charge.ocpp_id or 0),
            "meterValue": [{"timestamp": iso(now_s), "sampledValue": values}],
        }

    def stop(self, charge: Charge, now_s: float) -> Message:
        end = {"meterStop": charge.register_wh, "timestamp": iso(now_s)}
        return "StopTransaction", {"transactionId": int(charge.ocpp_id or 0), **end}


class Version201:
    protocol = "ocpp2.0.1"

    def boot(self) -> Message:
        station = {"vendorName": "Driftcharge", "model": "Simulated"}
        return "BootNotification", {"reason": "PowerUp", "chargingStation": station}

    def status(self, connector: int, has_car: bool, now_s: float) -> Message:
        state = {"connectorStatus": "Occupied" if has_car else "Available", "timestamp": iso(now_s)}
        return "StatusNotification", {"evseId": connector, "connectorId": 1, **state}

    def start(self, charge: Charge) -> Message:
        stay, charge.ocpp_id = charge.car.stay, f"{charge.connector}-{charge.started_s:.0f}"
        action, event = self._event(charge, "Started", charge.started_s, charge.start_wh, None)
        token = {
            "idToken": (stay.driver_id or stay.session_id)[-MAX_ID_TAG_CHARS:],
            "type": "ISO14443",
        }
        return action, event | {"idToken": token, "evse": {"id": charge.connector}}

    def sample(self, charge: Charge, power_kw: float, now_s: float) -> Message:
        return self._event(charge, "Updated", now_s, charge.register_wh, power_kw)

    def stop(self, charge: Charge, now_s: float) -> Message:
        return self._event(charge, "Ended", now_s, charge.register_wh, None)

    def _event(
        self, charge: Charge, kind: str, at_s: float, register_wh: int, power_kw: float | None
    ) -> Message:
        values: list[dict[str, Any]] = [{"value": register_wh}]
        if power_kw is not None:
            values.append({"value": round(1000 * power_kw), "measurand": "Power.Active.Import"})
        reasons = {"Started": "Authorized", "Updated": "MeterValuePeriodic", "Ended": "EVDeparted"}
        charge.messages += 1
        return "TransactionEvent", {
            "eventType": kind,
            "timestamp": iso(at_s),
            "triggerReason": reasons[kind],
            "seqNo": charge.messages - 1,
            "transactionInfo": {"transactionId": charge.ocpp_id},
            "meterValue": [{"timestamp": iso(at_s), "sampledValue": values}],
        }
