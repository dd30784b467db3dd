"""The settings that come from environment variables."""

import re
from collections.abc import Sequence
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from app.model.energy.solar import SolarPublisher
from app.model.errors import InputError
from app.model.pricing.feeds import Publisher
from app.model.values import MailAddress
from app.store.embedded import default_data_dir

PREFIX = "DRIFTCHARGE_"
Secret = Annotated[str | None, Field(repr=False, pattern=r"^[!-~]+$")]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)]


def _networks(value: str | Sequence[str]) -> list[str]:
    """Parse a comma-separated list of addresses or networks."""
    names = value.split(",") if isinstance(value, str) else value
    return [str(ip_network(name.strip(), strict=False)) for name in names if name.strip()]


def _web_address(value: str | None) -> str | None:
    if value is not None and not re.fullmatch(r"https?://[^\s/?#@]+(/[^\s?#]*)?", value):
        raise ValueError("must be an address such as https://charging.example.com")
    return value and value.rstrip("/")


def _mail_server(value: str | None) -> str | None:
    if value is not None and not re.fullmatch(
        r"smtps?://([^\s/@]+@)?[^\s/@:]+(:\d{1,5})?/?", value
    ):
        raise ValueError("must be an address such as smtps://user:password@mail.example.com")
    return value


BaseUrl = Annotated[str, AfterValidator(_web_address)]
Networks = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_networks)]


class Config(BaseSettings):
    """The process's settings. A value that is passed in, even None, overrides the environment."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    data_dir: Path = Field(default_factory=default_data_dir)
    database_url: str | None = Field(None, repr=False)
    redis_url: str | None = Field(None, repr=False)
    admin_key: Secret = None
    metrics_key: Secret = None
    log_level: LogLevel = "info"
    trusted_proxies: Networks = ()
    public_url: Annotated[str | None, AfterValidator(_web_address)] = None
    smtp_url: Annotated[str | None, AfterValidator(_mail_server), Field(repr=False)] = None
    smtp_from: MailAddress | None = None
    energy_charts_url: BaseUrl = "https://api.energy-charts.info"
    entsoe_url: BaseUrl = "https://web-api.tp.entsoe.eu/api"
    octopus_url: BaseUrl = "https://api.octopus.energy/v1"
    caiso_url: BaseUrl = "https://oasis.caiso.com/oasisapi"
    tibber_url: BaseUrl = "https://api.tibber.com/v1-beta/gql"
    amber_url: BaseUrl = "https://api.amber.com.au/v1"
    ecb_url: BaseUrl = "https://www.ecb.europa.eu/stats/eurofxref"
    open_meteo_url: BaseUrl = "https://api.open-meteo.com/v1"
    open_meteo_customer_url: BaseUrl = "https://customer-api.open-meteo.com/v1"
    forecast_solar_url: BaseUrl = "https://api.forecast.solar"

    @property
    def mail_server(self) -> tuple[str, str] | None:
        """The SMTP address and the sender's address, if both are set."""
        return (self.smtp_url, self.smtp_from) if self.smtp_url and self.smtp_from else None

    @property
    def publishers(self) -> dict[str, str]:
        """The base address of each kind of feed."""
        kinds = {*get_args(Publisher), *get_args(SolarPublisher), "open-meteo-customer"} - {"url"}
        return {kind: getattr(self, f"{kind.replace('-', '_')}_url") for kind in (*kinds, "ecb")}


def from_environment(data_dir: Path | None) -> Config:
    """Read the settings. Raises an `InputError` that names the first bad variable."""
    try:
        return Config() if data_dir is None else Config(data_dir=data_dir)
    except ValidationError as error:
        fault = error.errors()[0]
        spaces = fault["type"] == "string_pattern_mismatch"
        cause = (
            "may hold only printable ASCII, without spaces"
            if spaces
            else fault["msg"].removeprefix("Value error, ")
        )
        raise InputError(PREFIX + str(fault["loc"][0]).upper(), cause) from None
