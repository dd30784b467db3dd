"""A simulated station. It obeys its profiles, and keeps its transactions while it is offline."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from app.model.events import MIN_CURRENT_A, ConnectorRating
from app.simulation.by_slot.car import Car
from app.simulation.ocpp.messages import Charge, Message, Version16, Version201
from app.simulation.ocpp.profiles import Profiles
from app.simulation.ocpp.socket import LostError, Payload, Socket

START_REGISTER_WH = 1_000_000


class Station:
    def __init__(
        self,
        credentials: Payload,
        version: Version16 | Version201,
        connectors: int,
        rating: ConnectorRating,
    ) -> None:
        """Create a station from `credentials`, as `POST /stations` returns them."""
        self.id, self.credentials = credentials["id"], credentials
        self.version, self._connectors, self.rating = version, range(1, connectors + 1), rating
        self.profiles = Profiles(rating.kw_per_a)
        self.charges: dict[int, Charge] = {}
        self.socket: Socket | None = None
        self.on_profile: Callable[[], None] = lambda: None
        self._registers_wh = dict.fromkeys(self._connectors, START_REGISTER_WH)
        self._unsent = deque[tuple[Charge, Callable[[], Message]]]()
        self._has_booted = False

    @property
    def is_online(self) -> bool:
        return self.socket is not None and self.socket.is_open and not self.socket.is_cut

    def connect(self, now_s: float) -> None:
        """Connect, and send what is queued. Stay offline if the service does not answer.

        Only the first connection sends a BootNotification.
        """
        self.disconnect()
        login = f"{self.id}:{self.credentials['password']}"
        with suppress(LostError):
            self.socket = Socket(
                self.credentials["url"], login, self.version.protocol, self._answer, self._answered
            )
            if not self._has_booted:
                self.socket.call(*self.version.boot())
                self._has_booted = True
            self._send_queue()
            for connector in self._connectors:
                self.socket.call(*self.version.status(connector, connector in self.charges, now_s))

    def disconnect(self) -> None:
        if self.socket:
            self.socket.close()
        self.socket = None

    def plug_in(self, connector: int, car: Car, now_s: float) -> None:
        charge = Charge(car, connector, now_s, self._registers_wh[connector])
        self.charges = self.charges | {connector: charge}
        self._unsent.append((charge, partial(self.version.start, charge)))
        self._send_queue()
        self.send(self.version.status(connector, True, now_s))

    def unplug(self, connector: int, now_s: float) -> None:
        charge = self.charges[connector]
        self.charges = {n: other for n, other in self.charges.items() if other is not charge}
        self._registers_wh[connector] = charge.register_wh
        self.profiles.clear("TxProfile", connector)
        self._unsent.append((charge, partial(self.version.stop, charge, now_s)))
        self._send_queue()
        self.send(self.version.status(connector, False, now_s))

    def report(self, now_s: float) -> None:
        """Send a meter sample for each car."""
        for charge in self.charges.values() if self.is_online else ():
            self.send(self.version.sample(charge, self.power_kw(charge, now_s), now_s))

    def send(self, message: Message) -> Payload | None:
        """Send a message, and return the answer, or None if it was lost."""
        with suppress(LostError):
            return self.socket.call(*message) if self.socket else None
        return None

    def offer_kw(self, charge: Charge, now_s: float) -> float:
        limit_kw = self.profiles.limit_kw(charge.connector, charge.started_s, now_s)
        is_enough = limit_kw >= MIN_CURRENT_A * self.rating.kw_per_a - 1e-9
        return min(limit_kw, self.rating.max_kw) * is_enough

    def power_kw(self, charge: Charge, now_s: float) -> float:
        followed_kw = charge.followed_kw
        offer_kw = self.offer_kw(charge, now_s) if followed_kw is None else followed_kw
        return charge.car.power_kw(now_s, offer_kw)

    def _send_queue(self) -> None:
        """Send the queued transaction messages. Each leaves the queue only once it is confirmed."""
        while self._unsent and self.is_online:
            if self.send(self._unsent[0][1]()) is None:
                self.disconnect()
            else:
                self._unsent.popleft()

    def _answered(self, answer: Payload) -> None:
        if "transactionId" in answer:
            self._unsent[0][0].ocpp_id = str(answer["transactionId"])

    def _answer(self, action: str, payload: Payload) -> Payload | None:
        if action == "SetChargingProfile":
            ocpp_ids = {number: charge.ocpp_id for number, charge in self.charges.items()}
            is_taken = self.profiles.set(payload, ocpp_ids)
            self.on_profile()
            return {"status": "Accepted" if is_taken else "Rejected"}
        if action == "ClearChargingProfile":
            self.profiles.clear(
                payload.get("chargingProfileCriteria", payload)["chargingProfilePurpose"]
            )
            return {"status": "Accepted"}
        return None
