"""The job that keeps a site's topics up to date, and takes its commands."""

import json
import math
import time
from collections.abc import Mapping
from typing import Any

from msgspec import convert, to_builtins

from app.feeds import mqtt
from app.model.errors import InputError
from app.model.mqtt import Broker
from app.service.context import Service
from app.service.logs import log
from app.service.mqtt import commands, discovery
from app.service.mqtt.topics import Topics
from app.service.mqtt.view import MAX_CONNECTORS, Memory, View, view_of
from app.service.running.jobs import Kind, Lease
from app.service.running.mqtt import RETRY_S, STEP_S
from app.store.postgres.queries.mqtt import KIND, BrokerRow, of_site

ONLINE = "online"
MAX_ALARMS = 50
ECHO_S = mqtt.TIMEOUT_S
"""How long the broker may take to send our own `online` back."""
MAX_QUOTED_CHARS, MAX_ID_CHARS = 40, 128


class Publisher:
    def __init__(self, service: Service, lease: Lease) -> None:
        self._service, self._lease, self._site_id = service, lease, lease.job.site_id
        self._broker = broker = Broker.model_validate_json(lease.job.settings)
        self._topics = Topics(broker.prefix, self._site_id)
        self._birth_topic = f"{broker.discovery_prefix}/status"
        self._sent: dict[str, str] = {}
        """What this connection has published."""
        self._awaiting_echo_s: float | None = None
        """When we sent `online`, until the broker sends it back."""

    def run(self) -> float:
        lease, topics, broker = self._lease, self._topics, self._broker
        wanted = {
            topics.availability: broker.publishes,
            self._birth_topic: broker.publishes and broker.discovery_prefix,
            topics.commands: broker.commands,
        }
        subscriptions = [topic for topic in wanted if wanted[topic]]
        client_id = topics.device_id("site", self._site_id)
        will = topics.availability if broker.publishes else None
        while not lease.ended.is_set():
            with lease.attempt():
                self._view()  # the totals go on while the broker is away
                with mqtt.connected(
                    broker, lease.job.secret, client_id, subscriptions, will
                ) as connection:
                    self._serve(connection)
            lease.ended.wait(RETRY_S)
        return 0

    def _serve(self, connection: mqtt.Connection) -> None:
        """Publish until the lease ends. Clear our topics if the site has left this broker."""
        self._sent, self._awaiting_echo_s, due_s = {}, None, 0.0
        while not self._lease.ended.is_set():
            is_urgent = self._receive(connection.take(0))
            if is_urgent or time.monotonic() >= due_s:
                if self._stored() is None:
                    break
                due_s, view = time.monotonic() + self._broker.every_s, self._view()
                self._publish(connection, view)
                self._report(view)
            self._lease.ended.wait(STEP_S)
        stored = self._stored()
        if stored is None or stored.broker.address != self._broker.address:
            connection.retain(dict.fromkeys(self._retained(), ""))
            connection.will_topic = None

    def _stored(self) -> BrokerRow | None:
        with self._service.db.begin() as conn:
            return of_site(conn, self._site_id)

    def _retained(self) -> dict[str, dict[str, str]]:
        """Return the topics that the broker holds for us; for discovery, with their entities."""
        return dict(self._lease.state.get("retained", {}))

    def _view(self) -> View:
        """Read the site. Only stored totals are shown, so that no restart can lower one."""
        stored = self._stored()
        safe = convert(stored.state.get("memory", {}) if stored else {}, Memory).totals
        memory = convert(self._lease.state.get("memory", {}), Memory)
        view = view_of(self._service, self._site_id, memory, safe.kwh if safe else {})
        self._lease.note(memory=to_builtins(view.memory))
        return view

    def _receive(self, messages: Mapping[str, mqtt.Message]) -> bool:
        """Handle incoming messages, and return whether to publish immediately."""
        was_sent = len(self._sent)
        if own := messages.get(self._topics.availability):
            self._awaiting_echo_s = None
            if own.text != ONLINE:  # the will of an earlier connection
                self._sent.pop(own.topic, None)
        if (birth := messages.get(self._birth_topic)) and birth.text == ONLINE:
            self._sent = {}
        named = [(self._topics.command_in(topic), messages[topic].text) for topic in messages]
        if received := [(*command, text) for command, text in named if command]:
            view = self._view()
            for command in received:
                self._run_command(view, *command)
        return bool(received) or len(self._sent) < was_sent

    def _run_command(self, view: View, charger_id: str, command: str, text: str) -> None:
        try:
            if (car := view.cars.get(charger_id)) is None:
                raise InputError("connector", "has no car")
            commands.apply(self._service, self._site_id, view.site.zone, car, command, text)
            outcome = "done"
            log.info("mqtt command", site=self._site_id, session=car.session_id, command=command)
        except InputError as error:
            outcome = f"refused ({error})"
        quoted = f"{command[:MAX_QUOTED_CHARS]} {text[:MAX_QUOTED_CHARS]}"
        summary = f"{quoted} for {charger_id[:MAX_ID_CHARS]}: {outcome}"
        self._lease.note(last_command="".join(filter(str.isprintable, summary)))

    def _publish(self, connection: mqtt.Connection, view: View) -> None:
        before = self._retained()
        configs, states = self._messages(view) if self._broker.publishes else ({}, {})
        now = {topic: discovery.platforms(config) for topic, config in configs.items()}
        now |= {topic: {} for topic in states}
        self._lease.note(retained=now | before)
        removals = {
            topic: _json(discovery.with_removals(config, before[topic]))
            for topic, config in configs.items()
            if before.get(topic, {}).keys() - now[topic].keys()
        }
        connection.retain(removals | {topic: "" for topic in before if topic not in now})
        payloads = {topic: _json(config) for topic, config in configs.items()} | states
        changed = {topic: text for topic, text in payloads.items() if self._sent.get(topic) != text}
        if self._topics.availability in changed:
            self._awaiting_echo_s = time.monotonic()
        connection.retain(changed)
        self._sent = payloads
        self._lease.note(retained=now)

    def _messages(self, view: View) -> tuple[dict[str, discovery.Entity], dict[str, str]]:
        """Return the discovery and the states. `online` is last, so no old value shows."""
        topics, broker, configs, states = self._topics, self._broker, {}, {}
        for device in view.devices:
            states[topics.state(device.kind, device.id)] = _json(_rounded(device.values))
            if broker.discovery_prefix:
                own_id = topics.device_id(device.kind, device.id)
                configs[f"{broker.discovery_prefix}/device/{own_id}/config"] = discovery.config(
                    device, topics, view.site.currency, commands=broker.commands
                )
        states[topics.alarms] = _json({"alarms": to_builtins(view.alarms[:MAX_ALARMS])})
        return configs, states | {topics.availability: ONLINE}

    def _report(self, view: View) -> None:
        """Record the job's success or error.

        A broker acknowledges even what its access list drops, so only an echo shows that we can
        write.
        """
        if self._awaiting_echo_s and time.monotonic() > self._awaiting_echo_s + ECHO_S:
            rights = f"let this user read and write {self._topics.base}/#"
            self._lease.failed(f"the broker does not pass our messages on; {rights}")
        elif view.left_out and self._broker.publishes:
            most = f"only {MAX_CONNECTORS} connectors are published"
            self._lease.failed(f"{most}, and {view.left_out:,} are left out")
        else:
            self._lease.succeeded(view.now_s, **self._lease.state)


def _rounded(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: round(v, 3) if isinstance(v, float) else v for name, v in values.items()}


def _json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def publish(service: Service, lease: Lease) -> float:
    return Publisher(service, lease).run()


KINDS = {KIND: Kind(publish, "mqtt", (1,), in_real_time=True, max_running=math.inf)}
