"""A site's MQTT broker."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from app.model.energy.meters import Host
from app.model.values import NUMBER, Name, Settings, if_mismatched

Prefix = Annotated[
    str,
    Field(max_length=64, pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*$"),
    if_mismatched("may hold letters, digits, _ and -, with / between its levels"),
]


class Broker(Settings):
    host: Host
    port: Annotated[int, Field(ge=1, le=65_535), NUMBER] | None = None
    """1883, or 8883 with `tls`, if left out."""
    username: Name | None = None
    tls: bool = False
    ca_certificate: Annotated[str, Field(max_length=20_000, pattern=r"^[ -~\r\n]+$")] | None = None
    """A CA certificate in PEM form, for a broker that no public authority has certified."""
    publishes: bool = True
    """Whether to publish the site's state. If false, the broker is only read from."""
    prefix: Prefix = "driftcharge"
    discovery_prefix: Prefix | None = "homeassistant"
    """The prefix for Home Assistant's MQTT discovery. Null turns discovery off."""
    commands: bool = False
    """Whether anyone who may publish on the broker can set "charge now" and "ready by"."""
    every_s: Annotated[float, Field(ge=1, le=60), NUMBER] = 5

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.host.count(":") == 1:
            raise ValueError("host: takes no port; give that as port")
        if self.ca_certificate and not self.tls:
            raise ValueError("ca_certificate: goes with tls")
        if self.commands and not self.publishes:
            raise ValueError("commands: goes with publishes")
        return self
