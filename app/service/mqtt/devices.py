"""A site as MQTT devices, with the values of `/status`, `/sessions` and `/alarms` but no driver."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from app.control.batteries import BatteryStatus
from app.model.alarms import Alarm
from app.model.results import Session
from app.model.site.settings import Site
from app.model.slots import iso
from app.service.mqtt.topics import DeviceKind
from app.service.mqtt.totals import connector_counter
from app.service.reports.ocpp.stations import StationState
from app.service.reports.site.status import Status

MAX_STATE_CHARS = 255
"""The longest state that Home Assistant keeps."""
WITHOUT_A_CAR = ("idle", "out_of_service", "faulted", "offline")
_BY_STATUS = {"Faulted": "faulted", "Unavailable": "out_of_service"}
_OF_A_CAR = ("reason", "session_kwh", "soc_percent", "charge_now", "ready_by")


class Device(NamedTuple):
    kind: DeviceKind
    id: str
    name: str
    values: dict[str, Any]
    """The values to publish, by field. None means unknown."""


def powers_kw(status: Status) -> dict[str, float]:
    """Return the known powers, by energy counter. Each direction has its own counter."""
    signed = {
        (f"battery_in/{own.id}", f"battery_out/{own.id}"): own.power_kw for own in status.batteries
    }
    signed["import", "export"] = status.flows["grid"].power_kw if _has_grid(status) else None
    found: dict[str, float] = {}
    for (forward, back), kw in signed.items():
        found |= {} if kw is None else {forward: max(kw, 0), back: max(-kw, 0)}
    if (solar := status.flows.get("solar")) and solar.power_kw is not None:
        found["solar"] = solar.power_kw
    return found


def _has_grid(status: Status) -> bool:
    """Return whether the grid's flow is known. Without a meter it is only the cars' part."""
    return "building" in status.flows


def of_site(status: Status, alarms: Sequence[Alarm], name: str, kwh: Mapping[str, float]) -> Device:
    flows, price = status.flows, status.summary.price_per_mwh
    values = {
        "cars": status.summary.cars,
        "cars_kw": flows["cars"].power_kw,
        "cars_kwh": kwh.get("cars", 0),
        "price_per_kwh": None if price is None else round(price / 1000, 5),
        "alarms": len(alarms),
        "has_alarm": bool(alarms),
    }
    if _has_grid(status):
        values |= {"grid_kw": flows["grid"].power_kw, "building_kw": flows["building"].power_kw}
        values |= {"import_kwh": kwh.get("import"), "export_kwh": kwh.get("export")}
    if "solar" in flows:
        values |= {"solar_kw": flows["solar"].power_kw, "solar_kwh": kwh.get("solar")}
    return Device("site", status.row.id, name, values)


def of_battery(site: Site, own: BatteryStatus, kwh: Mapping[str, float]) -> Device:
    battery, stored_kwh = site.battery(own.id), own.stored_kwh
    share = stored_kwh / battery.capacity_kwh if battery and stored_kwh is not None else None
    values = {
        "state": own.state,
        "power_kw": own.power_kw,
        "setpoint_kw": own.setpoint_kw,
        "stored_kwh": stored_kwh,
        "soc_percent": None if share is None else 100 * min(share, 1),
        "charged_kwh": kwh.get(f"battery_in/{own.id}"),
        "discharged_kwh": kwh.get(f"battery_out/{own.id}"),
    }
    return Device("battery", own.id, own.id, values)


def states_without_a_car(stations: Sequence[StationState]) -> Iterator[tuple[str, str]]:
    """Yield each connector's charger id, and its state if it has no car."""
    for station in stations:
        whole = station.row.connectors.get("0", {}).get("status")
        for connector in station.connectors:
            state = _BY_STATUS.get(whole or "") or _BY_STATUS.get(connector.status or "", "idle")
            yield connector.charger_id, state if station.is_online else "offline"


def empty_connector(state: str) -> dict[str, Any]:
    power_kw = None if state == "offline" else 0
    return {"state": state, "power_kw": power_kw, "setpoint_kw": None} | dict.fromkeys(_OF_A_CAR)


def connector_with(session: Session, reason_text: str) -> dict[str, Any]:
    return {
        "state": session.state.name.lower(),
        "power_kw": session.measured_kw,
        "setpoint_kw": session.power_kw,
        "reason": reason_text[:MAX_STATE_CHARS],
        "session_kwh": session.delivered_kwh,
        "soc_percent": session.soc_percent,
        "charge_now": session.charge_now,
        "ready_by": None if "departure" in session.unknown else iso(session.departure_s),
    }


def of_connector(
    charger_id: str, name: str, values: dict[str, Any], kwh: Mapping[str, float]
) -> Device:
    total = {"energy_kwh": kwh.get(connector_counter(charger_id), 0)}
    return Device("connector", charger_id, name, values | total)
