"""Where a site's prices come from."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.model.values import NUMBER, Currency, Name, Settings, WebAddress, Zone, if_mismatched

Publisher = Literal["energy-charts", "entsoe", "octopus", "caiso", "tibber", "amber", "url"]

RETAIL = ("octopus", "tibber", "amber")
"""Publishers whose prices include tax."""
CONVERTED = ("energy-charts", "entsoe", "url")
"""Publishers whose prices are converted to the site's currency by default."""
NEED_TOKENS = ("entsoe", "tibber", "amber")
CURRENCIES = {"energy-charts": "EUR", "octopus": "GBP", "caiso": "USD", "amber": "AUD"}
"""Each publisher's currency. The others state theirs in each reply."""

ENTSOE_ZONES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
}
_ZONES = {
    "energy-charts": (r"[\w-]+", "a bidding zone, such as DE-LU"),
    "entsoe": ("|".join([*ENTSOE_ZONES, "[0-9A-Z-]{16}"]), "a bidding zone such as NO1, or an EIC"),
    "octopus": ("[A-HJ-NP]", "a region's letter, A to P"),
    "caiso": (r"[\w.-]+", "a node, such as DLAP_PGAE-APND"),
    "tibber": (r"[\w-]*", "a home's id"),
    "amber": (r"\w*", "a site's id"),
    "url": ("", "left out"),
}
_OF_URLS = (
    "url",
    "column",
    "unit",
    "timezone",
    "date_order",
    "decimal",
    "map",
    "forecast",
    "every_minutes",
)


class Feed(Settings):
    kind: Publisher
    zone: Name | None = None
    """The bidding zone, Octopus's region, CAISO's node, or one of an account's homes."""
    product: (
        Annotated[
            str,
            Field(pattern=r"^[A-Z0-9-]{1,40}$"),
            if_mismatched("must be a code of capitals, digits and hyphens"),
        ]
        | None
    ) = None
    """Octopus's product; AGILE-24-10-01 if left out."""
    payment_method: Literal["DIRECT_DEBIT", "NON_DIRECT_DEBIT"] | None = None
    """For an Octopus product that has a rate for each; direct debit if left out."""
    currency: Currency | None = None
    """The currency that the prices are converted to. It is taken from the site."""
    exchange_rate: Annotated[float, Field(ge=1e-6, le=1e6), NUMBER] | None = None
    """Units of the site's currency for one of the publisher's; the ECB's rate if left out."""
    url: WebAddress | None = Field(None, repr=False)
    """The address to fetch. It may contain a key, so only its host is shown afterwards."""
    column: Name | None = None
    unit: Name | None = None
    timezone: Zone | None = None
    """The time zone of local times in the reply. If left out, the site's."""
    date_order: Literal["dmy", "mdy", "ymd", "ydm"] | None = None
    decimal: Literal["point", "comma"] | None = None
    map: Annotated[dict[Name, Name], Field(max_length=10)] | None = None
    """The reply's columns for `start`, `end` and `price`."""
    forecast: bool = False
    every_minutes: Annotated[int, Field(ge=5, le=1440), NUMBER] = 60

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        pattern, what = _ZONES[self.kind]
        if not re.fullmatch(pattern, self.zone or "", re.ASCII):
            raise ValueError(f"zone: for {self.kind} it must be {what}")
        for name in ("product", "payment_method"):
            if getattr(self, name) and self.kind != "octopus":
                raise ValueError(f"{name}: is only for the kind octopus")
        if self.kind == "url" and not self.url:
            raise ValueError("url: is needed for the kind url")
        for name in _OF_URLS if self.kind != "url" else ():
            if getattr(self, name) != Feed.model_fields[name].default:
                raise ValueError(f"{name}: is only for the kind url")
        return self
