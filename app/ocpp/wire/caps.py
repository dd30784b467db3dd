"""A back end's charging profiles, of any version, kept as caps on our own."""

import math

import msgspec
from msgspec import Struct

from app.model.events import ConnectorRating
from app.ocpp.wire import dialect
from app.ocpp.wire.frames import Payload, number, part, parts, text
from app.ocpp.wire.stamps import to_seconds

MAX_PROFILES, MAX_PERIODS = 20, 200
_NO_CAPS = "PriorityCharging", "LocalGeneration"
"""These purposes of 2.1 raise a limit."""
_REPEATS_S = {"Daily": 86_400, "Weekly": 7 * 86_400}


class Cap(Struct, frozen=True):
    """One charging profile of the back end."""

    id: float
    connector: int
    purpose: str
    stack_level: float
    ocpp_id: str | None
    is_in_watts: bool
    periods: list[tuple[float, float]]
    start_s: float | None
    """When the schedule starts. None if it counts from the transaction's start."""
    duration_s: float | None
    repeats_s: float | None
    valid_s: tuple[float | None, float | None]

    def limit_kw(self, wiring: ConnectorRating, started_s: float, now_s: float) -> float | None:
        """Return the limit at this time, or None if the profile does not apply."""
        since_s = now_s - (started_s if self.start_s is None else self.start_s)
        if self.repeats_s and since_s >= 0:
            since_s %= self.repeats_s
        from_s, to_s = self.valid_s
        is_valid = (from_s or 0) <= now_s < (to_s or math.inf)
        begun = [limit for start_s, limit in self.periods if start_s <= since_s]
        if not (is_valid and begun and since_s < (self.duration_s or math.inf)):
            return None
        return begun[-1] / 1000 if self.is_in_watts else begun[-1] * wiring.kw_per_a


class Caps:
    def __init__(self, stored: str | None) -> None:
        self._caps = msgspec.json.decode(stored or "[]", type=list[Cap])

    @property
    def stored(self) -> str:
        return msgspec.json.encode(self._caps).decode()

    def add(self, payload: Payload) -> bool:
        """Store a profile in place of any that it replaces. Return False if it cannot be a cap."""
        if (new := _read(payload)) is None:
            return False
        position = new.connector, new.purpose, new.stack_level
        kept = [
            cap
            for cap in self._caps
            if cap.id != new.id and (cap.connector, cap.purpose, cap.stack_level) != position
        ]
        self._caps = [*kept, new][-MAX_PROFILES:]
        return True

    def clear(self, payload: Payload) -> bool:
        """Remove the profiles that match a request, and return whether there were any."""
        criteria = payload | part(payload.get("chargingProfileCriteria"))
        wanted = (
            criteria.get("id", criteria.get("chargingProfileId")),
            criteria.get("connectorId", criteria.get("evseId")),
            criteria.get("chargingProfilePurpose"),
            criteria.get("stackLevel"),
        )

        def matches(cap: Cap) -> bool:
            own = cap.id, cap.connector, cap.purpose, cap.stack_level
            return all(value in (None, has) for value, has in zip(wanted, own, strict=True))

        count, self._caps = len(self._caps), [cap for cap in self._caps if not matches(cap)]
        return len(self._caps) < count

    def limit_kw(
        self,
        connector: int,
        count: int,
        wiring: ConnectorRating,
        transaction: tuple[str | None, float],
        now_s: float,
    ) -> float:
        """Return a connector's limit, with the profiles stacked by OCPP's rules.

        A cap on the whole station is split evenly among `count` connectors.
        """
        (ocpp_id, started_s), by_purpose = transaction, {}
        for cap in sorted(self._caps, key=lambda cap: (cap.stack_level, cap.connector)):
            is_ours = cap.connector in (0, connector) and cap.ocpp_id in (None, ocpp_id)
            if is_ours and (limit_kw := cap.limit_kw(wiring, started_s, now_s)) is not None:
                by_purpose[cap.purpose] = limit_kw
        default_kw = by_purpose.pop("TxDefaultProfile", math.inf)
        own_kw = by_purpose.pop("TxProfile", default_kw)
        return min([own_kw, *(station_kw / count for station_kw in by_purpose.values())])


def _read(payload: Payload) -> Cap | None:
    profile = part(payload.get("csChargingProfiles") or payload.get("chargingProfile"))
    schedule = next(iter(parts(profile.get("chargingSchedule"))), {})
    periods = [
        (number(period.get("startPeriod")) or 0, max(limit, 0))
        for period in parts(schedule.get("chargingSchedulePeriod"))
        if (limit := number(period.get("limit"))) is not None
    ]
    connector = dialect.connector(payload.get("connectorId", payload.get("evseId")))
    if connector is None or not 0 < len(periods) <= MAX_PERIODS:
        return None
    kind = profile.get("chargingProfileKind")
    if kind == "Dynamic" or profile.get("chargingProfilePurpose") in _NO_CAPS:
        return None
    return Cap(
        id=number(profile.get("chargingProfileId", profile.get("id"))) or 0,
        connector=connector,
        purpose=text(profile.get("chargingProfilePurpose")) or "",
        stack_level=number(profile.get("stackLevel")) or 0,
        ocpp_id=text(profile.get("transactionId")),
        is_in_watts=schedule.get("chargingRateUnit") == "W",
        periods=sorted(periods),
        start_s=None if kind == "Relative" else to_seconds(schedule.get("startSchedule")),
        duration_s=number(schedule.get("duration")),
        repeats_s=_REPEATS_S.get(str(profile.get("recurrencyKind")))
        if kind == "Recurring"
        else None,
        valid_s=(to_seconds(profile.get("validFrom")), to_seconds(profile.get("validTo"))),
    )
