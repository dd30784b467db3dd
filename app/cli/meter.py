"""`driftcharge meter`: reads a meter from the site's own network."""

import json
import signal
import sys
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from pydantic import ValidationError

from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.client import Client, OutOfReachError
from app.feeds import meters
from app.feeds.web import FetchError
from app.files.site import read_settings
from app.model.energy.meters import Meter, MeterKind
from app.model.errors import InputError, in_plain_words
from app.model.site.settings import Site

SETTINGS_EVERY_S = 60

cli = typer.Typer(help="Read the building's meter.", no_args_is_help=True)

Kind = Annotated[
    MeterKind, typer.Argument(help="The meter's kind; modbus and http need --settings.")
]
Host = Annotated[str | None, typer.Argument(help="The meter's name or address.")]
Port = Annotated[int | None, typer.Option(help="502 for Modbus and 80 for HTTP by default.")]
Invert = Annotated[bool, typer.Option("--invert", help="The meter counts export as positive.")]
Solar = Annotated[bool, typer.Option("--solar", help="It is a solar meter or an inverter.")]
SettingsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The meter's other settings, as TOML or JSON.")
]
Password = Annotated[
    str | None, typer.Option(envvar="DRIFTCHARGE_METER_PASSWORD", help="An HTTP meter's password.")
]


def _meter(settings: Path | None, **flags: object) -> Meter:
    given = {name: value for name, value in flags.items() if value}
    if given["kind"] == "mqtt":
        raise InputError("kind", "only the service reads mqtt; add the meter in the console")
    try:
        return Meter.model_validate((read_settings(settings) if settings else {}) | given)
    except ValidationError as error:
        fault = error.errors()[0]
        field = ".".join(map(str, fault["loc"])) or "meter"
        raise InputError(field, in_plain_words(fault)) from None


@cli.command()
def read(
    kind: Kind,
    host: Host = None,
    port: Port = None,
    invert: Invert = False,
    solar: Solar = False,
    settings: SettingsFile = None,
    password: Password = None,
) -> None:
    """Print one reading. While the building imports, it must be positive."""
    meter = _meter(settings, kind=kind, host=host, port=port, invert=invert, solar=solar)
    try:
        load = meters.read(meter, password)
    except FetchError as error:
        raise InputError(meter.host or "meter", str(error)) from None
    shown: dict[str, object] = {"load_kw": load.load_kw, "load_a": load.load_a}
    if load.load_a is None and not np.isnan(load.phase_kw).any():
        shown["phase_kw"] = load.phase_kw.round(4).tolist()
    print(json.dumps({"solar_kw": load.load_kw} if meter.solar else shown))
    if load.load_kw < 0 and (hint := meters.sign_hint(meter)):
        print(f"This is export. If the building is importing: {hint}.", file=sys.stderr)


@cli.command()
def run(
    kind: Kind,
    host: Host = None,
    port: Port = None,
    invert: Invert = False,
    solar: Solar = False,
    circuit: Annotated[
        str | None, typer.Option(help="The circuit that the meter measures.")
    ] = None,
    settings: SettingsFile = None,
    password: Password = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
) -> None:
    """Post the meter's readings to a running service, until Ctrl-C. Needs an operator's key."""
    meter = _meter(
        settings, kind=kind, host=host, port=port, invert=invert, solar=solar, circuit=circuit
    )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with connect(url, key, site) as client, suppress(KeyboardInterrupt):
        _forward(client, meter, password)


def _forward(client: Client, meter: Meter, password: str | None) -> None:
    site, fetched_s, last_error = None, 0.0, ""
    while True:
        began_s = time.monotonic()
        # Reread the settings, since the circuit may change. On failure the old ones stay.
        if site is None or began_s > fetched_s + SETTINGS_EVERY_S:
            with suppress(OutOfReachError):
                fetched_s, site = began_s, Site.model_validate(client.call("GET", "/site"))
        try:
            if site is None:
                raise OutOfReachError("--url", "the service does not give the site's settings")
            load = meters.read(meter, password)
            client.call("POST", "/readings", _as_reading(load, meter, site))
            last_error = ""
        except (FetchError, OutOfReachError) as error:
            if str(error) != last_error:
                print(f"Nothing is posted: {error}", file=sys.stderr, flush=True)
            last_error = str(error)
        time.sleep(max(began_s + meter.every_s - time.monotonic(), 0))


def _as_reading(load: meters.Load, meter: Meter, site: Site) -> dict[str, object]:
    if not meter.solar:
        return meters.as_reading(load, meter, site)
    # Name it by its address, so that two inverters add up. Hashed, since it may hold a secret.
    name = f"{meter.kind}-{zlib.crc32(meter.address.encode()):08x}"
    return meters.as_solar_reading(load, name, meter.every_s)
