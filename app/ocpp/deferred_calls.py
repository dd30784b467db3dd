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
Reporter = Callable[[Report], None]
"""Queues a report for the site."""
SAMPLE_S, PING_S = 60, 30
"""The intervals at which stations are asked to send meter values and WebSocket pings."""
CARDS_PER_CALL = 20
"""Stations limit the length of one message, and some to no more than this."""
START_TRIES, START_AGAIN_S = 3, 30
MAX_CARDS = 64
"""How many cards and transactions that may lend are remembered."""
_PLUGGED_IN = "Preparing", "Occupied"


def calls(requests: Iterable[Request]) -> Job:
    """Make each request in turn, and ignore the replies."""
    for request in requests:  # noqa: UP028 - a list cannot be sent the reply
        yield request


def setup(dialect: Dialect, measurands: str | None, report: Reporter) -> Job:
    """Ask for the samples that we need, on top of `measurands`, and for pings."""
    refused = yield from add_measurands(dialect, measurands, MEASURANDS)
    report(Facts({"refused_measurands": ",".join(refused) or None}))
    yield dialect.set_value(dialect.keys.sample_interval, str(SAMPLE_S))
    yield dialect.set_value(dialect.keys.ping_interval, str(PING_S))


def add_measurands(
    dialect: Dialect, measurands: str | None, wanted: Iterable[str]
) -> Generator[Request, Reply | None, list[str]]:
    """Add the wanted measurands that the station lacks, and return those that it refused."""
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


def send_cards(
    dialect: Dialect, cards: Cards, version: int, only_listed: bool, report: Reporter
) -> Job:
    """Replace the station's local list of RFID cards, which it uses while offline."""
    keys = dialect.keys
    yield dialect.set_value(keys.card_list_enabled, "true")
    yield dialect.set_value(keys.cards_when_offline, "true")
    yield dialect.set_value(keys.unknown_cards_when_offline, str(not only_listed).lower())
    # Blocked cards go first, in case not all fit.
    fitting = sorted((c for c in cards if len(c[0]) <= dialect.card_length), key=lambda c: c[1])
    for number, first in enumerate(range(0, max(len(fitting), 1), CARDS_PER_CALL), 1):
        update, chunk = "Differential" if first else "Full", fitting[first : first + CARDS_PER_CALL]
        if not is_accepted(reply := (yield dialect.send_cards(chunk, number, update))):
            report(Facts({"cards_trouble": status_of(reply) or "no answer"}))
            return
    report(Facts({"cards_trouble": None, "cards_sent": version}))


def check_transaction(ocpp_id: str, report: Reporter) -> Job:
    """Ask a 2.x station about a transaction of which messages may have been lost."""
    reply = yield "GetTransactionStatus", {"transactionId": ocpp_id}
    payload = reply.payload if reply else {}
    if payload.get("ongoingIndicator") is False and payload.get("messagesInQueue") is False:
        report(Forgotten(ocpp_id))


class RemoteStarts:
    """Remote starts for cars that are plugged in. One whose transaction ended stays stopped."""

    def __init__(self) -> None:
        self._tries: dict[int, tuple[int, float]] = {}
        """By connector: the number of tries so far, and when the next is due."""

    def on_status(self, connector: int, status: str) -> None:
        """Reset a connector's tries once its car has left."""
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
        """Each connector's energy transfer modes, once it has been queried."""
        self._allowed_cards = deque[str](maxlen=MAX_CARDS)
        self._may_lend: dict[str, bool] = {}
        """By transaction: whether the station was last told that the car may lend."""

    def forget_abilities(self) -> None:
        self._modes.clear()

    def allow(self, card: str) -> tuple[str, ...]:
        """Remember an opted-in card, and return all connectors' modes, since it names none."""
        modes = tuple(dict.fromkeys(mode for own in self._modes.values() for mode in own))
        if modes:
            self._allowed_cards.append(card)
        return modes

    def started(self, ocpp_id: str, card: str) -> None:
        if card in self._allowed_cards:
            self._allowed_cards.remove(card)
            self._may_lend = dict([*self._may_lend.items(), (ocpp_id, True)][-MAX_CARDS:])

    def next_to_ask(self, connectors: Iterable[int]) -> int | None:
        return next((number for number in connectors if number not in self._modes), None)

    def ask(self, connector: int, report: Reporter) -> Job:
        """Query whether a connector can discharge, and if so ask for its export samples."""
        self._modes[connector], dialect = (), v21.DIALECT
        for evse in (connector, None):
            reply = yield v21.get_abilities(evse)
            if values := dialect.values(reply.payload if reply else {}):
                break
        self._modes[connector] = modes = v21.transfer_modes(values)
        if modes:
            yield from _ask_for_export(evse)
        report(Facts({can_discharge_fact(connector): ",".join(modes) or None}))

    def take_notice(
        self,
        present: Mapping[int, TransactionRow],
        offer_of: Callable[[int], ConnectorOffer | None],
    ) -> Request | None:
        """Return a request to allow or forbid lending in a transaction, once for each change."""
        running = {row.ocpp_id for row in present.values()}
        for connector, row in present.items():
            offer, modes = offer_of(connector), self._modes.get(connector)
            may_lend = offer.allows_lending if offer else None
            if row.ocpp_id and modes and may_lend not in (None, self._may_lend.get(row.ocpp_id)):
                self._may_lend = {
                    name: may for name, may in self._may_lend.items() if name in running
                }
                self._may_lend[row.ocpp_id] = bool(may_lend)
                return v21.allow_transfer(row.ocpp_id, modes, may_lend=bool(may_lend))
        return None


def _ask_for_export(evse: int | None) -> Job:
    """Ask for export samples in both modes, to read the register before and after a discharge."""
    is_accepted_all = True
    for mode in ("ChargingOnly", "CentralSetpoint"):
        is_accepted_all &= is_accepted(
            (yield v21.set_measurands(evse, "Updated", mode, EXPORT_MEASURANDS))
        )
        for event in ("Started", "Ended"):
            yield v21.set_measurands(evse, event, mode, [EXPORT_ENERGY])
    if not is_accepted_all:  # those variables are optional
        dialect = v21.DIALECT
        reply = yield dialect.get_values([dialect.keys.measurands])
        if theirs := dialect.values(reply.payload if reply else {}).get(dialect.keys.measurands):
            yield from add_measurands(dialect, theirs, EXPORT_MEASURANDS)
