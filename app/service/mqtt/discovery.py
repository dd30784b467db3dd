"""Describes a device to Home Assistant, in the form of its MQTT device discovery."""

from typing import Any, get_args, get_type_hints

from app.control.batteries import BatteryStatus
from app.model.charging.car_states import CarState
from app.service.mqtt.devices import WITHOUT_A_CAR, Device
from app.service.mqtt.topics import DeviceKind, Topics

Entity = dict[str, Any]


def _sensor(name: str, device_class: str | None = None, **more: Any) -> Entity:
    kind = {"device_class": device_class} if device_class else {}
    return {"platform": "sensor", "name": name} | kind | more


def _measured(name: str, device_class: str = "power", unit: str = "kW") -> Entity:
    return _sensor(name, device_class, unit_of_measurement=unit, state_class="measurement")


def _total(name: str) -> Entity:
    return _sensor(name, "energy", unit_of_measurement="kWh", state_class="total_increasing")


def _flag(name: str, **more: Any) -> Entity:
    payloads = {"payload_on": "True", "payload_off": "False"}
    return {"platform": "binary_sensor", "name": name} | payloads | more


_CAR_STATES = list(dict.fromkeys([*(state.name.lower() for state in CarState), *WITHOUT_A_CAR]))
_BATTERY_STATES = list(get_args(get_type_hints(BatteryStatus)["state"]))
ENTITIES: dict[DeviceKind, dict[str, Entity]] = {
    "site": {
        "cars": _sensor("Cars", state_class="measurement"),
        "cars_kw": _measured("Charging power"),
        "cars_kwh": _total("Charging energy"),
        "grid_kw": _measured("Grid power"),
        "building_kw": _measured("Building power"),
        "import_kwh": _total("Grid import"),
        "export_kwh": _total("Grid export"),
        "solar_kw": _measured("Solar power"),
        "solar_kwh": _total("Solar energy"),
        "price_per_kwh": _sensor("Price", state_class="measurement"),
        "alarms": _sensor("Alarms", state_class="measurement"),
        "has_alarm": _flag("Alarm", device_class="problem"),
    },
    "connector": {
        "state": _sensor("State", "enum", options=_CAR_STATES),
        "reason": _sensor("Reason"),
        "power_kw": _measured("Power"),
        "setpoint_kw": _measured("Setpoint"),
        "energy_kwh": _total("Energy"),
        "session_kwh": _sensor("Session energy", "energy", unit_of_measurement="kWh"),
        "soc_percent": _measured("Car battery", "battery", "%"),
        "charge_now": _flag("Charge now"),
        "ready_by": _sensor("Ready by", "timestamp"),
    },
    "battery": {
        "state": _sensor("State", "enum", options=_BATTERY_STATES),
        "power_kw": _measured("Power"),
        "setpoint_kw": _measured("Setpoint"),
        "stored_kwh": _measured("Stored energy", "energy_storage", "kWh"),
        "soc_percent": _measured("Level", "battery", "%"),
        "charged_kwh": _total("Energy charged"),
        "discharged_kwh": _total("Energy discharged"),
    },
}
_CONTROLS: dict[str, Entity] = {
    "charge_now": {"platform": "switch", "state_on": "True", "state_off": "False"},
    "ready_by": {"platform": "datetime"},
}


def config(device: Device, topics: Topics, currency: str | None, *, commands: bool) -> Entity:
    """Return a device's discovery message."""
    own_id, state = topics.device_id(device.kind, device.id), topics.state(device.kind, device.id)
    extras: dict[str, Entity] = {
        "has_alarm": {"json_attributes_topic": topics.alarms},
        "price_per_kwh": {"unit_of_measurement": f"{currency}/kWh"} if currency else {},
    }
    components = {}
    for field in device.values:
        key, entity = field, ENTITIES[device.kind][field] | extras.get(field, {})
        if commands and field in _CONTROLS:
            # Under its own key, since an entity cannot change its platform.
            key, command = f"set_{field}", {"command_topic": f"{state}/{field}/set"}
            entity = _CONTROLS[field] | command | {"name": entity["name"]}
        # A null comes out as `None`, which Home Assistant shows as unknown.
        template = f"{{{{ value_json.{field} }}}}"
        components[key] = entity | {"unique_id": f"{own_id}_{key}", "value_template": template}
    about = {"identifiers": [own_id], "name": device.name, "model": device.kind.capitalize()}
    if device.kind != "site":
        about["via_device"] = topics.device_id("site", topics.site_id)
    return {
        "device": about | {"manufacturer": "Driftcharge"},
        "origin": {"name": "Driftcharge"},
        "availability_topic": topics.availability,
        "state_topic": state,
        "components": components,
    }


def platforms(config: Entity) -> dict[str, str]:
    return {key: entity["platform"] for key, entity in config["components"].items()}


def with_removals(config: Entity, before: dict[str, str]) -> Entity:
    """Add each entity that has gone as a bare platform, which makes Home Assistant remove it."""
    gone = {key: {"platform": platform} for key, platform in before.items()}
    return config | {"components": gone | config["components"]}
