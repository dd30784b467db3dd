"""Follows a topic on the site's MQTT broker, for a job that takes its readings from there."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence

from app.feeds import mqtt
from app.service.actions.mqtt import required
from app.service.context import Service
from app.service.running.jobs import Lease

STEP_S, RETRY_S = 0.5, 3
"""At most one reading is passed on in each step, however fast they come."""
MAX_AGE_S = 2
"""A message that has waited longer than this is too old to use as a reading."""

Use = Callable[[Mapping[str, mqtt.Message]], None]


def follow(
    service: Service,
    lease: Lease,
    topics: Sequence[str],
    fresh_s: float,
    use: Use,
    if_silent: Callable[[], object] = lambda: None,
) -> float:
    """Call `use` at each new message on the first topic, with the latest on each topic.

    `if_silent` is called every few seconds while no good one comes. Each job has its own
    connection, so a flood on one topic silences no other.
    """
    with service.db.begin() as conn:
        row = required(conn, lease.job.site_id)
    while not lease.ended.is_set():
        client_id = f"driftcharge{secrets.token_hex(6)}"
        with lease.attempt(), mqtt.connected(row.broker, row.secret, client_id, topics) as opened:
            _listen(lease, opened, topics[0], fresh_s, use, if_silent)
        with lease.attempt():
            if_silent()
        lease.ended.wait(RETRY_S)
    return 0


def _listen(
    lease: Lease,
    connection: mqtt.Connection,
    topic: str,
    fresh_s: float,
    use: Use,
    if_silent: Callable[[], object],
) -> None:
    latest: dict[str, mqtt.Message] = {}
    message_s = checked_s = time.monotonic()
    while not lease.ended.is_set():
        new, now_s = connection.take(STEP_S), time.monotonic()
        latest |= new
        if topic in new and now_s < new[topic].received_s + MAX_AGE_S:
            message_s = now_s
            with lease.attempt():
                use(latest)
                checked_s = now_s
            lease.ended.wait(STEP_S)
        if now_s > checked_s + RETRY_S:
            checked_s = now_s
            if topic in connection.retained and topic not in latest:
                lease.failed(f"{topic} has only a retained value so far, which may be of any age")
            elif now_s > message_s + fresh_s:
                lease.failed(f"no message has come on {topic} for over {fresh_s:g} s")
            with lease.attempt():
                if_silent()
