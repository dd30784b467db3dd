"""The names of a site's topics and devices."""

import hashlib
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote

DeviceKind = Literal["site", "connector", "battery"]


class Topics(NamedTuple):
    """A site's topics.

    Users' ids are percent-encoded, so that none can add a level or a wildcard.
    """

    prefix: str
    site_id: str

    @property
    def base(self) -> str:
        return f"{self.prefix}/{quote(self.site_id, safe='')}"

    @property
    def availability(self) -> str:
        return f"{self.base}/availability"

    @property
    def alarms(self) -> str:
        return f"{self.base}/alarms"

    @property
    def commands(self) -> str:
        return f"{self.base}/connector/+/+/set"

    def state(self, kind: DeviceKind, name: str) -> str:
        own = "" if kind == "site" else f"/{quote(name, safe='')}"
        return f"{self.base}/{kind}{own}"

    def command_in(self, topic: str) -> tuple[str, str] | None:
        """Return the charger and the command that a topic names."""
        match topic.removeprefix(self.base).split("/"):
            case ["", "connector", charger, command, "set"]:
                return unquote(charger), command
        return None

    def device_id(self, kind: DeviceKind, name: str) -> str:
        """Return an id that Home Assistant accepts, and that a new label leaves as it is."""
        digest = hashlib.blake2b(self.state(kind, name).encode(), digest_size=8)
        return f"driftcharge_{digest.hexdigest()}"
