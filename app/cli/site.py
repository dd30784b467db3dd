"""`driftcharge site`: a running service's site, to and from one file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.files.site import read_settings, to_site, to_toml
from app.model.errors import InputError
from app.model.site import Site

cli = typer.Typer(help="Apply a site's settings from a file, or export them.", no_args_is_help=True)


@cli.command()
def apply(
    file: Annotated[Path, typer.Argument(help="Site settings as TOML or JSON.")],
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
) -> None:
    """Replace all of a site's settings with the file's. Makes the site if need be."""
    if not (settings := read_settings(file)):
        # More often a failed export than a wish to lift every limit.
        raise InputError(str(file), 'holds no settings; for the defaults, write timezone = "UTC"')
    new = to_site(settings, file)
    with connect(url, key, site) as client:
        exists = any(line["id"] == site for line in client.call("GET", "/sites")["sites"])
        old = Site.model_validate(client.call("GET", "/site")) if exists else None
        client.call("PUT", "/site", new.model_dump(mode="json"))
    if old is None:
        print(f"Made the site {site}.")
        return
    changed = [name for name, value in new if value != getattr(old, name)]
    print(f"Changed at {site}: {', '.join(changed) or 'nothing'}.")
    for cut in old.curtailments:
        if cut not in new.curtailments:
            print(f"Removed the curtailment {cut.model_dump_json()}", file=sys.stderr)


@cli.command()
def export(
    url: UrlOption = DEFAULT_URL, key: KeyOption = None, site: SiteOption = "default"
) -> None:
    """Print a site's settings as TOML."""
    with connect(url, key, site) as client:
        settings = Site.model_validate(client.call("GET", "/site"))
    sys.stdout.buffer.write(to_toml(settings).encode())
