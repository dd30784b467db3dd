"""The profiles that a station has accepted, and what the site must count its connectors at."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from app.control.state.checkpoint import VALID_PAST_SLOT_S
from app.model.charging.polls import ConnectorOffer, PollRecord
from app.model.ocpp.stations import Facts, charger_of
from app.model.slots import SLOT_S
from app.ocpp.batcher import Batcher
from app.ocpp.desired_profiles import StationView
from app.ocpp.rpc import Rpc
from app.ocpp.wire.profiles import Form, Steps

EXPIRED_S = 1
"""A record's `valid_until` that is long past. It is not zero, which would mean "unconfirmed"."""
TOLERANCE_FACTOR = 1.1
"""A car may draw this multiple of its limit, plus a margin below, and still count as keeping it."""
STALE_MARGIN_KW, OVERDRAW_MARGIN_KW = 0.1, 0.25


class CarProfile(NamedTuple):
    """An accepted profile, with the transaction that it is for."""

    transaction_number: int
    ocpp_id: str | None
    form: Form
    steps: Steps


@dataclass
class ConnectorState:
    """What one connector is known to have."""

    next_car: Steps | None = None
    """The default profile, under which the next car starts."""
    car: CarProfile | None = None
    zeroed: int | None = None
    """The number of the unstopped transaction that was given a limit of zero."""
    troubles: dict[str, str] = field(default_factory=dict)
    """Messages for the operator, by subject."""
    read_back_s: float = math.inf
    """When the limit in force is next read back."""
    last_read_s: float = -math.inf
    excess_kw: float = 0
    """The limit in force, if that is above ours."""
    has_default: bool = False
    is_unlimited: bool = False
    """Whether it has a car and has accepted no profile."""
    recorded: ConnectorOffer | None = None
    """The offer that the site has been told is in force."""
    refused_offer: ConnectorOffer | None = None
    """The offer at which it last refused a profile."""
    retry_s: float = 0
    power_kw: float = 0
    raised: tuple[float, float] = 0, 0
    """When its limit last rose, and from what power."""
    not_lending: ConnectorOffer | None = None
    """The offer whose discharge it could not take."""


class AppliedProfiles:
    """One station's accepted profiles. It reports them, and any trouble, to the site."""

    def __init__(self, batcher: Batcher, station_id: str, rpc: Rpc) -> None:
        self._batcher, self._station_id, self._rpc = batcher, station_id, rpc
        self.by_connector: dict[int, ConnectorState] = {}
        self._reported: dict[str, str | float | None] = {"profile_trouble": None}

    def state_of(self, connector: int) -> ConnectorState:
        return self.by_connector.setdefault(connector, ConnectorState())

    def offer(self, connector: int) -> ConnectorOffer | None:
        return self._batcher.offers.get(charger_of(self._station_id, connector))

    def offers(self, view: StationView) -> list[tuple[int, ConnectorOffer]]:
        """Return the offers that are still valid, each with its connector."""
        offers = [(connector, self.offer(connector)) for connector in view.connectors]
        return [(c, offer) for c, offer in offers if offer and offer.valid_until_s > view.now_s]

    def send_again(self, connector: int) -> None:
        """Forget the car's profile, so that it is sent again."""
        self.by_connector.get(connector, ConnectorState()).car = None

    def is_stale(self, connector: int, at_s: float, power_kw: float) -> bool:
        """Return whether a sample predates a raise, and so shows the old limit and not the car."""
        state, offer = self.by_connector.get(connector, ConnectorState()), self.offer(connector)
        raised_s, from_kw = state.raised
        # A new car's offer may not have come yet.
        if state.car is None or (offer and offer.draw_kw > state.power_kw):
            raised_s, from_kw = math.inf, state.power_kw
        return at_s <= raised_s and 0 <= power_kw <= TOLERANCE_FACTOR * from_kw + STALE_MARGIN_KW

    def is_overdrawn(self, connector: int, power_kw: float) -> bool:
        limit_kw = self.by_connector.get(connector, ConnectorState()).power_kw
        return power_kw > TOLERANCE_FACTOR * limit_kw + OVERDRAW_MARGIN_KW

    def is_silent_in_slot(self, view: StationView) -> bool:
        """Return whether the station has sent no frame since its offers' slot began."""
        return any(view.last_frame_s < _slot_start_s(offer) for _, offer in self.offers(view))

    async def record_offer(
        self,
        view: StationView,
        connector: int,
        offer: ConnectorOffer,
        state: ConnectorState,
        *,
        has_fallback: bool,
    ) -> None:
        """Tell the site that a connector follows its offer, if it was seen in this slot."""
        if connector not in view.present:
            state.car, state.power_kw, state.is_unlimited, state.excess_kw = (None, 0, False, 0)
            self.set_trouble(state, "car", None)
            self.set_trouble(state, "read back", None)
            self.set_trouble(state, "discharge", None)
            self.report_fact(f"in_force_kw_{connector}", None)
        else:
            state.power_kw = offer.draw_kw  # it may differ by less than a profile's resolution
        if state.recorded == offer or view.last_frame_s < _slot_start_s(offer):
            return
        if state.excess_kw:
            excess_kw = max(state.excess_kw, offer.draw_kw)
            await self.record_power(connector, excess_kw, excess_kw, EXPIRED_S)
        else:
            fallback_kw = offer.share_kw if has_fallback else offer.wiring.max_kw
            await self.record_power(connector, offer.draw_kw, fallback_kw, offer.valid_until_s)
        state.recorded = offer

    async def record_power(
        self, connector: int, kw: float, fallback_kw: float, until_s: float
    ) -> None:
        """Tell the site what a connector may give now, and what it may give after `until_s`."""
        self._rpc.check_open()
        name = charger_of(self._station_id, connector)
        record = PollRecord(0, kw, fallback_kw, until_s)
        await self._batcher.feed.accepted(self._batcher.site_id, name, record)

    def set_trouble(self, state: ConnectorState, subject: str, trouble: str | None) -> None:
        """Set or clear one trouble. The station shows the first of all that it has."""
        state.troubles.pop(subject, None)
        state.troubles |= {subject: trouble} if trouble else {}
        troubles = (text for own in self.by_connector.values() for text in own.troubles.values())
        self.report_fact("profile_trouble", next(troubles, None))

    def report_fact(self, name: str, value: str | float | None) -> None:
        """Store a fact about the station, if it has changed."""
        self._rpc.check_open()
        if self._reported.get(name) != value:
            self._reported[name] = value
            self._batcher.enqueue(self._station_id, [Facts({name: value})])


def _slot_start_s(offer: ConnectorOffer) -> float:
    return offer.valid_until_s - VALID_PAST_SLOT_S - SLOT_S
