"""The settings of the OpenADR 3 server (VTN) whose events a site fetches."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from app.model.values import Amount, Name, Settings, WebAddress

OPENADR = "openadr"
"""The kind and id of its job, and the source of its grid limits."""


def _without_secrets(url: str) -> str:
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("may hold no user name, password or query, since it is shown again")
    return url


PlainAddress = Annotated[WebAddress, AfterValidator(_without_secrets)]


class Vtn(Settings):
    url: PlainAddress
    """The address under which the server has `/programs` and `/events`."""
    version: Literal["3.1", "3.0"] = "3.1"
    program: Name | None = None
    """The program's name or id. It may be left out if the server has only one."""
    client_id: Name | None = None
    """The OAuth client id. Leave it out for a public server, which needs no token."""
    token_url: PlainAddress | None = None
    """The OAuth token address. It is needed only if tokens come from another host."""
    oauth_scope: Name | None = None
    ven_name: Name | None = None
    """The `clientName` of reports; `client_id` if left out."""
    target_type: Name | None = None
    """The type of the targets, such as POWER_SERVICE_LOCATION. For version 3.0 only."""
    targets: Annotated[tuple[Name, ...], Field(max_length=20)] = ()
    """The program's names for this site. If left out, every event applies."""
    level_kw: tuple[Amount, Amount, Amount] | None = None
    """What cars and batteries may take from the grid at the SIMPLE levels 1, 2 and 3."""
    takes_prices: bool = True

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if bool(self.target_type) != (self.version == "3.0" and bool(self.targets)):
            raise ValueError("target_type: goes with targets in 3.0, and is left out otherwise")
        if not self.client_id and (self.token_url or self.oauth_scope):
            raise ValueError("client_id: is needed to ask for a token")
        if self.level_kw and list(self.level_kw) != sorted(self.level_kw, reverse=True):
            raise ValueError("level_kw: a higher level may not allow more than a lower one")
        return self
