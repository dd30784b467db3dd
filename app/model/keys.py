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
"""These speak for a charger: they post its cars and readings, and their polls count as its own."""


class Key(Struct, frozen=True):
    id: str
    digest: str
    name: str
    role: Role
    sites: tuple[str, ...] | None
    """None for every site."""
    charger_id: str | None
    created_s: float
    revoked_s: float | None = None

    def covers(self, site_ids: Sequence[str] | None) -> bool:
        """None stands for every site, present and future."""
        return self.sites is None or (site_ids is not None and set(site_ids) <= set(self.sites))

    @property
    def is_global_admin(self) -> bool:
        return self.role in ADMINS and self.sites is None

    @property
    def signature(self) -> str:
        """How a record names who did something."""
        return f"{self.name} ({self.id})"
