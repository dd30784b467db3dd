"""A simulated charger's profiles, with OCPP's stacking and expiry.

It reads what was sent by the protocol's rules, and shares no code with the sender.
"""

import math
from datetime import datetime
from typing import Any, NamedTuple


class _Profile(NamedTuple):
    connector: int
    purpose: str
    stack_level: int
    body: dict[str, Any]
    schedule: dict[str, Any]


class Profiles:
    def __init__(self, kw_per_a: float) -> None:
        self._kw_per_a = kw_per_a
        self._by_id: dict[int, _Profile] = {}

    def set(self, request: dict[str, Any], ocpp_ids: dict[int, str | None]) -> bool:
        """Install a profile, and return whether it was accepted.

        `ocpp_ids` are the ids of the running transactions, by connector.
        """
        body = request.get("csChargingProfiles") or request["chargingProfile"]
        connector = int(request.get("connectorId", request.get("evseId", 0)))
        purpose, schedule = body["chargingProfilePurpose"], body["chargingSchedule"]
        if purpose == "TxProfile" and str(body.get("transactionId")) != ocpp_ids.get(connector):
            return False
        schedule = schedule[0] if isinstance(schedule, list) else schedule
        new = _Profile(connector, purpose, body["stackLevel"], body, schedule)
        kept = {number: old for number, old in self._by_id.items() if old[:3] != new[:3]}
        self._by_id = kept | {body.get("chargingProfileId", body.get("id")): new}
        return True

    def clear(self, purpose: str | None = None, connector: int | None = None) -> None:
        self._by_id = {
            number: profile
            for number, profile in self._by_id.items()
            if purpose not in (None, profile.purpose) or connector not in (None, profile.connector)
        }

    def limit_kw(self, connector: int, started_s: float, now_s: float) -> float:
        """Return the limit in force: infinite if no profile applies, negative for a discharge."""
        by_purpose: dict[str, float] = {}
        for profile in sorted(self._by_id.values(), key=lambda p: (p.stack_level, p.connector)):
            if profile.connector in (0, connector):
                limit_kw = self._profile_limit_kw(profile, started_s, now_s)
                by_purpose |= {} if limit_kw is None else {profile.purpose: limit_kw}
        default_kw = by_purpose.pop("TxDefaultProfile", math.inf)
        return min([by_purpose.pop("TxProfile", default_kw), *by_purpose.values()])

    def _profile_limit_kw(self, profile: _Profile, started_s: float, now_s: float) -> float | None:
        schedule = profile.schedule
        if profile.body["chargingProfileKind"] != "Relative":
            started_s = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
        since_s, valid_to = now_s - started_s, profile.body.get("validTo")
        has_expired = valid_to and now_s >= datetime.fromisoformat(valid_to).timestamp()
        if has_expired or not 0 <= since_s < schedule.get("duration", math.inf):
            return None
        begun = [p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= since_s]
        per_unit_kw = 0.001 if schedule["chargingRateUnit"] == "W" else self._kw_per_a
        is_setpoint = begun[-1].get("operationMode") == "CentralSetpoint"
        return float(begun[-1]["setpoint" if is_setpoint else "limit"] * per_unit_kw)
