"""Calls to a station that can wait for a cut: setup, the card list and remote starts.

A job is a generator that yields each request and is sent the reply, or None if none came.
"""

import math
import time
from collections.abc import Callable, Collection, Generator, Iterable, Mapping

from app.model.stations import WITH_A_CAR, Facts, Forgotten, Report
from app.ocpp.wire.dialect import Cards, Dialect, Request, is_accepted, listed, status_of
from app.ocpp.wire.frames import Reply
from app.ocpp.wire.samples import MEASURANDS

Job = Generator[Request, Reply | None, None]
Tell = Callable[[Report], None]
SAMPLE_S, PING_S = 60, 30
CARDS_PER_CALL = 20
"""Stations limit the length of one message, and some to no more than this."""
START_TRIES, START_AGAIN_S = 3, 30
_PLUGGED_IN = "Preparing", "Occupied"


def calls(requests: Iterable[Request]) -> Job:
    for request in requests:  # noqa: UP028 - a list cannot be sent the reply
        yield request


def setup(dialect: Dialect, measurands: str | None, tell: Tell) -> Job:
    """Ask for the samples that we need, on top of `measurands`, and for pings."""
    theirs = list(listed(measurands))
    missing = [ours for ours in MEASURANDS if not any(own.startswith(ours) for own in theirs)]

    def request(added: list[str]) -> Request:
        return dialect.set_value(dialect.keys.measurands, ",".join(added + theirs))

    added = missing
    if missing and status_of(reply := (yield request(missing))) in ("Rejected", None):
        added = []
        for name in missing if reply and len(missing) > 1 else ():  # it may lack only one
            if is_accepted((yield request([*added, name]))):
                added.append(name)
    tell(Facts({"refused_measurands": ",".join(n for n in missing if n not in added) or None}))
    yield dialect.set_value(dialect.keys.sample_interval, str(SAMPLE_S))
    yield dialect.set_value(dialect.keys.ping_interval, str(PING_S))


def send_cards(dialect: Dialect, cards: Cards, version: int, only_listed: bool, tell: Tell) -> Job:
    """Replace the station's list, by which it decides while it is offline."""
    keys = dialect.keys
    yield dialect.set_value(keys.card_list_enabled, "true")
    yield dialect.set_value(keys.cards_when_offline, "true")
    yield dialect.set_value(keys.unknown_cards_when_offline, str(not only_listed).lower())
    # Blocked cards go first, in case not all fit.
    fitting = sorted((c for c in cards if len(c[0]) <= dialect.card_length), key=lambda c: c[1])
    for number, first in enumerate(range(0, max(len(fitting), 1), CARDS_PER_CALL), 1):
        update, some = "Differential" if first else "Full", fitting[first : first + CARDS_PER_CALL]
        if not is_accepted(reply := (yield dialect.send_cards(some, number, update))):
            tell(Facts({"cards_trouble": status_of(reply) or "no answer"}))
            return
    tell(Facts({"cards_trouble": None, "cards_sent": version}))


def check_transaction(ocpp_id: str, tell: Tell) -> Job:
    """Ask a 2.0.1 station about a transaction of which messages may have been lost."""
    reply = yield "GetTransactionStatus", {"transactionId": ocpp_id}
    said = reply.payload if reply else {}
    if said.get("ongoingIndicator") is False and said.get("messagesInQueue") is False:
        tell(Forgotten(ocpp_id))


class RemoteStarts:
    """When to start a car that is plugged in. One whose transaction has ended stays stopped."""

    def __init__(self) -> None:
        self._tries: dict[int, tuple[int, float]] = {}
        """By connector: how many were made, and when the next is due."""

    def heard(self, connector: int, status: str) -> None:
        if status not in (*_PLUGGED_IN, *WITH_A_CAR):
            self._tries.pop(connector, None)

    def started(self, connectors: Collection[int]) -> None:
        self._tries |= dict.fromkeys(connectors, (START_TRIES, math.inf))

    def take_due(self, statuses: Mapping[int, str], busy: Collection[int]) -> int | None:
        """Return a connector to start now, and count the try."""
        for connector, status in statuses.items():
            tries, due_s = self._tries.get(connector, (0, 0))
            is_waiting = connector and status in _PLUGGED_IN and connector not in busy
            if is_waiting and tries < START_TRIES and due_s <= time.monotonic():
                self._tries[connector] = tries + 1, time.monotonic() + START_AGAIN_S
                return connector
        return None

    def due_times_s(self) -> list[float]:
        return [due_s for _, due_s in self._tries.values()]
