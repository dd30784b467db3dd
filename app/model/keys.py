"""API keys, and what each may do."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

Role = Literal["admin", "operator", "viewer", "charger", "metrics"]

ADMINS: tuple[Role, ...] = ("admin",)
OPERATORS: tuple[Role, ...] = (*ADMINS, "operator")
VIEWERS: tuple[Role, ...] = (*OPERATORS, "viewer")
SETPOINT_READERS: tuple[Role, ...] = (*VIEWERS, "charger")
REPORTERS: tuple[Role, ...] = (*OPERATORS, "charger")
"""Roles that act for a charger: they post its cars and readings, and fetch its setpoints."""


class Key(Struct, frozen=True):
    id: str
    digest: str
    name: str
    role: Role
    sites: tuple[str, ...] | None
    """The sites that the key may use. None for all sites."""
    charger_id: str | None
    created_s: float
    revoked_s: float | None = None

    def covers(self, site_ids: Sequence[str] | None) -> bool:
        """Return whether the key may use all these sites. None means all, including future ones."""
        return self.sites is None or (site_ids is not None and set(site_ids) <= set(self.sites))

    @property
    def is_global_admin(self) -> bool:
        return self.role in ADMINS and self.sites is None

    @property
    def signature(self) -> str:
        """The name under which this key appears in logs of changes."""
        return f"{self.name} ({self.id})"
