"""Charging-history files."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from app.model.history import Stay


@dataclass(frozen=True)
class Skipped:
    row: str
    cause: str


@dataclass(frozen=True)
class SessionFile:
    stays: list[Stay]
    skipped: list[Skipped] = field(default_factory=list)

    def summary(self) -> str:
        return f"Read {len(self.stays)} sessions."


def read_sessions(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    default_max_power_kw: float | None = None,
    date_order: str | None = None,
) -> SessionFile:
    stays = [
        Stay(
            row["session_id"],
            row["charger_id"],
            _time_s(row["arrival"]),
            _time_s(row["departure"]),
            float(row["energy_kwh"]),
            float(row["max_power_kw"]),
            _time_s(row["stated_departure"]) if row.get("stated_departure") else None,
            float(row["stated_energy_kwh"]) if row.get("stated_energy_kwh") else None,
        )
        for row in csv.DictReader(data.decode().splitlines())
    ]
    return SessionFile(sorted(stays, key=lambda stay: stay.arrival_s))


def _time_s(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
