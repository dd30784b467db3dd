"""Reads section 14a's input every few seconds, and watches for its silence."""

import math
import time
from collections.abc import Mapping
from functools import partial

from app.feeds import dimming as reader
from app.feeds.mqtt import Message
from app.feeds.web import value_at
from app.model.grid.dimming import Dimming
from app.service.actions.grid import dimming
from app.service.context import Service
from app.service.running import mqtt
from app.service.running.jobs import Kind, Lease
from app.store.postgres.queries.grid.dimming import KIND, DimmingRow


def watch(service: Service, lease: Lease) -> float:
    """Read the input until the lease ends. A pushed input is only checked for silence."""
    row = DimmingRow(Dimming.model_validate_json(lease.job.settings), lease.job)
    if row.dimming.kind == "pushed":
        return dimming.check_silence(service, lease.job.site_id)
    if row.dimming.topic:
        return _listen(service, lease, row, row.dimming.topic)
    while not lease.ended.is_set():
        next_s = time.monotonic() + row.dimming.every_s
        read_once(service, lease, row)
        lease.ended.wait(next_s - time.monotonic())
    return 0


def _listen(service: Service, lease: Lease, row: DimmingRow, topic: str) -> float:
    def use(latest: Mapping[str, Message]) -> None:
        dimming.take(service, row, value_at(latest[topic].value(), row.dimming.path or "."))
        lease.succeeded(service.now_s())

    check = partial(dimming.check_silence, service, lease.job.site_id)
    return mqtt.follow(service, lease, [topic], row.dimming.timeout_s, use, check)


def read_once(service: Service, lease: Lease, row: DimmingRow) -> None:
    with lease.attempt():
        dimming.take(service, row, reader.read(row.dimming, lease.job.secret))
        lease.succeeded(service.now_s())
        return
    with lease.attempt():
        dimming.check_silence(service, lease.job.site_id)


KINDS = {KIND: Kind(watch, "dimming", (1,), in_real_time=True, max_running=math.inf)}
