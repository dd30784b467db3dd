"""Calls to a station that can wait for a cut: setup, the card list, remote starts, lending.

A job is a generator that yields each request and is sent the reply, or None if none came.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Mapping

from app.model.charging.polls import ConnectorOffer
from app.model.ocpp.stations import WITH_A_CAR, Facts, Forgotten, Report, can_discharge_fact
from app.ocpp.wire import v21
from app.ocpp.wire.dialect import Cards, Dialect, Request, is_accepted, listed, status_of
from app.ocpp.wire.frames import Reply
from app.ocpp.wire.samples import EXPORT_ENERGY, EXPORT_MEASURANDS, MEASURANDS
from app.store.postgres.queries.ocpp.transactions import TransactionRow

Job = Generator[Request, Reply | None, None]
Tell = Callable[[Report], None]
SAMPLE_S, PING_S = 60, 30
CARDS_PER_CALL = 20
"""Stations limit the length of one message, and some to no more than this."""
START_TRIES, START_AGAIN_S = 3, 30
MOST_CARDS = 64
"""Of those that were allowed to lend, so many are remembered."""
_PLUGGED_IN = "Preparing", "Occupied"


def calls(requests: Iterable[Request]) -> Job:
    for request in requests:  # noqa: UP028 - a list cannot be sent the reply
        yield request


def setup(dialect: Dialect, measurands: str | None, tell: Tell) -> Job:
    """Ask for the samples that we need, on top of `measurands`, and for pings."""
    refused = yield from add_measurands(dialect, measurands, MEASURANDS)
    tell(Facts({"refused_measurands": ",".join(refused) or None}))
    yield dialect.set_value(dialect.keys.sample_interval, str(SAMPLE_S))
    yield dialect.set_value(dialect.keys.ping_interval, str(PING_S))


def add_measurands(
    dialect: Dialect, measurands: str | None, wanted: Iterable[str]
) -> Generator[Request, Reply | None, list[str]]:
    """Add those that it lacks, and return those that it refused."""
    theirs = list(listed(measurands))
    missing = [ours for ours in wanted if not any(own.startswith(ours) for own in theirs)]

    def request(added: list[str]) -> Request:
        return dialect.set_value(dialect.keys.measurands, ",".join(added + theirs))

    added = missing
    if missing and status_of(reply := (yield request(missing))) in ("Rejected", None):
        added = []
        for name in missing if reply and len(missing) > 1 else ():  # it may lack only one
            if is_accepted((yield request([*added, name]))):
                added.append(name)
    return [name for name in missing if name not in added]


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
    """Ask a 2.x station about a transaction of which messages may have been lost."""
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


class Lending:
    """Which of a 2.1 station's connectors can discharge, and which of its cars are allowed to."""

    def __init__(self) -> None:
        self._modes: dict[int, tuple[str, ...]] = {}
        """By connector, once it has been asked."""
        self._allowed_cards = deque[str](maxlen=MOST_CARDS)
        self._told: dict[str, bool] = {}
        """By transaction: whether the station has it that the car may lend."""

    def forget_abilities(self) -> None:
        self._modes.clear()

    def allow(self, card: str) -> tuple[str, ...]:
        """Return the modes for a driver who has opted in. A card names no connector."""
        modes = tuple(dict.fromkeys(mode for own in self._modes.values() for mode in own))
        if modes:
            self._allowed_cards.append(card)
        return modes

    def started(self, ocpp_id: str, card: str) -> None:
        if card in self._allowed_cards:
            self._allowed_cards.remove(card)
            self._told = dict([*self._told.items(), (ocpp_id, True)][-MOST_CARDS:])

    def next_to_ask(self, connectors: Iterable[int]) -> int | None:
        return next((number for number in connectors if number not in self._modes), None)

    def ask(self, connector: int, tell: Tell) -> Job:
        """Learn whether a connector can discharge, and if so ask for its export samples."""
        self._modes[connector], dialect = (), v21.DIALECT
        for evse in (connector, None):
            reply = yield v21.get_abilities(evse)
            if values := dialect.values(reply.payload if reply else {}):
                break
        self._modes[connector] = modes = v21.transfer_modes(values)
        if modes:
            yield from _ask_for_export(evse)
        tell(Facts({can_discharge_fact(connector): ",".join(modes) or None}))

    def take_notice(
        self,
        present: Mapping[int, TransactionRow],
        offer_of: Callable[[int], ConnectorOffer | None],
    ) -> Request | None:
        """Return a change to what a running transaction is allowed. Each is sent once."""
        running = {row.ocpp_id for row in present.values()}
        for connector, row in present.items():
            offer, modes = offer_of(connector), self._modes.get(connector)
            may_lend = offer.allows_lending if offer else None
            if row.ocpp_id and modes and may_lend not in (None, self._told.get(row.ocpp_id)):
                self._told = {name: may for name, may in self._told.items() if name in running}
                self._told[row.ocpp_id] = bool(may_lend)
                return v21.allow_transfer(row.ocpp_id, modes, may_lend=bool(may_lend))
        return None


def _ask_for_export(evse: int | None) -> Job:
    """In both modes, so that the counter is also read before a discharge and after it."""
    is_taken = True
    for mode in ("ChargingOnly", "CentralSetpoint"):
        is_taken &= is_accepted(
            (yield v21.set_measurands(evse, "Updated", mode, EXPORT_MEASURANDS))
        )
        for event in ("Started", "Ended"):
            yield v21.set_measurands(evse, event, mode, [EXPORT_ENERGY])
    if not is_taken:  # those variables are optional
        dialect = v21.DIALECT
        reply = yield dialect.get_values([dialect.keys.measurands])
        if theirs := dialect.values(reply.payload if reply else {}).get(dialect.keys.measurands):
            yield from add_measurands(dialect, theirs, EXPORT_MEASURANDS)
