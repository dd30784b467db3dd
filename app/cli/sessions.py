"""`driftcharge sessions`."""

import sys
from typing import Any

import typer

from app.cli.options import reading as flags
from app.cli.options.cases import Reading
from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.files.export import csv_lines
from app.model.charging.past_sessions import MAX_IMPORTED, Stay
from app.model.slots import iso

cli = typer.Typer(no_args_is_help=True)


@cli.callback()
def sessions() -> None:
    """Work with files of past charging sessions."""


@cli.command()
def show(
    file: flags.FileArgument,
    timezone: flags.TimezoneOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: flags.MapOption = None,
    max_power_kw: flags.MaxPowerOption = None,
) -> None:
    """Print a file of sessions as it is read: CSV, in UTC."""
    stays = Reading(timezone, None, None, date_order, decimal, mapping, max_power_kw).stays(file)
    rows = (
        (s.session_id, s.charger_id, iso(s.arrival_s), iso(s.departure_s), s.energy_kwh)
        for s in stays
    )
    header = "session_id", "charger_id", "arrival", "departure", "energy_kwh"
    sys.stdout.writelines(csv_lines(header, rows))


@cli.command("import")
def import_history(
    file: flags.FileArgument,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
    timezone: flags.TimezoneOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: flags.MapOption = None,
    max_power_kw: flags.MaxPowerOption = None,
) -> None:
    """Import past sessions into a running service, so that it can predict its drivers' stays.

    Local times are in the site's zone, unless the file or --timezone gives another.
    """
    with connect(url, key, site) as client:
        timezone = timezone or client.call("GET", "/site")["timezone"]
        reading = Reading(timezone, None, None, date_order, decimal, mapping, max_power_kw)
        stays = reading.stays(file)
        latest = stays[-MAX_IMPORTED:]
        answer = client.call("POST", "/history", {"sessions": [_as_json(s) for s in latest]})
    drivers = {stay.driver_id for stay in latest} - {None}
    print(f"Sessions imported: {answer['imported']:,}. Drivers in the file: {len(drivers):,}.")
    if answer["known"]:
        print(f"The site had {answer['known']:,} of the file's sessions already.")
    if len(latest) < len(stays):
        print(f"Only the latest {len(latest):,} were sent.")


def _as_json(stay: Stay) -> dict[str, Any]:
    given = {
        "charger_id": stay.charger_id,
        "driver_id": stay.driver_id,
        "arrival": iso(stay.arrival_s),
        "departure": iso(stay.departure_s),
        "energy_kwh": stay.energy_kwh,
        "max_power_kw": stay.max_power_kw,
        "stated_departure": stay.stated_departure_s and iso(stay.stated_departure_s),
        "stated_energy_kwh": stay.stated_energy_kwh,
    }
    return {name: value for name, value in given.items() if value is not None}
