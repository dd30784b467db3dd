"""Reads each battery every few seconds and sends it its setpoint, in one process only.

While Redis has the site's plan, none of this needs Postgres.
"""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from msgspec import structs
from redis import RedisError

from app.control.batteries import statuses
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.feeds.batteries import over_mqtt
from app.feeds.batteries.connection import Connection, Reading, reading_of
from app.feeds.mqtt import Message
from app.feeds.web import FetchError
from app.model.codec import decode
from app.model.energy.batteries import BatteryDriver, SignCheck
from app.model.energy.meters import timeout_s
from app.model.site.battery import Battery
from app.service.actions.energy import readings, sign_check
from app.service.context import Service
from app.service.live import regulator
from app.service.running import mqtt
from app.service.running.jobs import Kind, Lease
from app.service.write_path import lock_site
from app.store.postgres.queries.energy import batteries
from app.store.postgres.queries.site import sites

WATCH_EVERY_S = 0.2
"""How often Redis is asked whether the setpoints have changed."""
CHECK_STARTS_WITHIN_S = 30


class Command(NamedTuple):
    """What the site wants of one battery now."""

    now_s: float
    battery: Battery | None
    setpoint_kw: float | None
    """The setpoint, or None if the battery should be under its own control."""
    regulated: regulator.Current | None
    """The regulator's plan and state, if Redis has them."""


def command_for(service: Service, site_id: str, name: str) -> Command:
    """Return what a battery should do now: from Redis, or failing that from Postgres."""
    found = None
    with suppress(RedisError):
        found = regulator.current(service, site_id)
    if found:
        site, states, now_s = found.live.site, found.state.batteries, found.now_s
    else:
        with service.db.begin() as conn:
            row, now_s = sites.read(conn, site_id), service.clock.now_s(conn)
        if row is None:
            return Command(now_s, None, None, None)
        site, checkpoint = row.site, decode(row.checkpoint, Checkpoint)
        is_valid = now_s < valid_until_s(checkpoint.now_s)
        states = checkpoint.regulation.batteries if is_valid else {}
    battery = site.battery(name)
    own = next((s for s in statuses(site, states, now_s) if s.id == name), None)
    if own and own.state == "controlled":
        return Command(now_s, battery, own.setpoint_kw, found)
    is_idle = own and own.state == "stale" and battery and battery.controlled
    return Command(now_s, battery, 0 if is_idle else None, found)


def _post(service: Service, lease: Lease, driver: BatteryDriver, reading: Reading) -> None:
    posted = readings.Posted(
        battery_id=lease.job.id,
        soc_percent=reading.soc_percent,
        power_kw=reading.power_kw,
        every_s=driver.every_s,
    )
    if not readings.regulate(service, lease.job.site_id, [posted], wait_s=0):
        with lock_site(service, lease.job.site_id) as locked:
            readings.apply(locked, [posted], None)


class Driver:
    """One run of one battery's job."""

    def __init__(self, service: Service, lease: Lease) -> None:
        row = batteries.row_of(lease.job)
        self._service, self._lease, self._site_id, self._name = service, lease, row.site_id, row.id
        self.settings = row.driver
        self._connection = Connection(self.settings, row.secret)
        self._check = row.sign_check
        self._run: sign_check.Run | None = None
        self._has_started = False
        self._may_hold = bool(row.state.get("may_hold"))
        """Whether the device may have a setpoint of ours."""

    def read_and_steer(self) -> None:
        """Read the battery, and then send its setpoint or release it, even if the read fails."""
        reading = None
        try:
            reading = self._connection.read()
            if not self._has_wrong_sign:
                _post(self._service, self._lease, self.settings, reading)
        finally:
            command = self._command()
            self._advance_check(command, reading)
            self._send(command)
        if self._has_wrong_sign:
            raise FetchError("it is not used until its signs are corrected")
        self._lease.succeeded(command.now_s, **self._lease.state | reading._asdict())

    def steer(self) -> None:
        self._send(self._command())

    def release(self) -> None:
        """Hand the battery back to its own control.

        Nothing is written unless it may have our setpoint, so a battery that is only watched is
        left alone.
        """
        if self._may_hold:
            self._connection.release()
            self._note_hold(may_hold=False)

    @property
    def _has_wrong_sign(self) -> bool:
        return self._check is not None and self._check.bars_use

    def _command(self) -> Command:
        """Return the present command. If neither store answers, release the battery and raise."""
        try:
            return command_for(self._service, self._site_id, self._name)
        except Exception:
            self.release()
            raise

    def _send(self, command: Command) -> None:
        battery, setpoint_kw = command.battery, command.setpoint_kw
        if not self._has_started:
            # Whoever ran before may have died with a setpoint in the device.
            self._may_hold |= bool(battery and battery.controlled)
            self.release()
            self._has_started = True
        if self._run and command.regulated:
            setpoint_kw = self._run.setpoint_kw
        if battery is None or not battery.controlled or setpoint_kw is None or self._has_wrong_sign:
            self.release()
            return
        self._note_hold(may_hold=True)
        self._connection.command(setpoint_kw, from_grid=battery.charges_from_grid)

    def _note_hold(self, *, may_hold: bool) -> None:
        self._may_hold = may_hold
        self._lease.note(may_hold=may_hold)

    def _advance_check(self, command: Command, reading: Reading | None) -> None:
        """Take the next step of a running sign check, and store its verdict when it has one."""
        if self._check is None or self._check.verdict != "running":
            return
        # A request that has waited, as over a restart, must not move the battery unannounced.
        is_late = not self._run and command.now_s > self._check.at_s + CHECK_STARTS_WITHIN_S
        outcome: SignCheck | None = sign_check.unclear(command.now_s, "the check was interrupted")
        if command.regulated and command.battery and not is_late:
            self._run = self._run or sign_check.Run(self.settings)
            outcome = self._run.advance(
                command.regulated, command.battery, reading and reading.power_kw
            )
        if outcome:
            self._check, self._run = self._check.followed_by(outcome), None
            self._lease.note(sign_check=structs.asdict(self._check))


def _listen(service: Service, lease: Lease, driver: BatteryDriver) -> float:
    """Watch a battery whose readings come over MQTT."""

    def use(latest: Mapping[str, Message]) -> None:
        reading = reading_of(driver, over_mqtt.sample(driver, latest))
        _post(service, lease, driver, reading)
        lease.succeeded(
            command_for(service, lease.job.site_id, lease.job.id).now_s, **reading._asdict()
        )

    names = [name for name in (driver.topic, driver.soc_topic) if name]
    return mqtt.follow(service, lease, names, timeout_s(driver.every_s), use)


def drive(service: Service, lease: Lease) -> float:
    """Drive a battery until the lease ends, and then release it."""
    if (settings := batteries.row_of(lease.job).driver).topic:
        return _listen(service, lease, settings)
    driver, read_s, seen = Driver(service, lease), -math.inf, None
    while not lease.ended.is_set():
        before = seen
        with suppress(RedisError):
            seen = service.live.battery_setpoints(lease.job.site_id)
        with lease.attempt():
            if time.monotonic() >= read_s + driver.settings.every_s:
                read_s = time.monotonic()
                driver.read_and_steer()
            elif seen != before:
                driver.steer()
        lease.ended.wait(WATCH_EVERY_S)
    driver.release()
    return 0


KINDS = {batteries.KIND: Kind(drive, "batteries", (1,), in_real_time=True, max_running=math.inf)}
