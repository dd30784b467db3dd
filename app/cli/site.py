"""`driftcharge site`: applies a settings file to a running service, or exports one."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.files.site import read_settings, to_site, to_toml
from app.model.site.patch import merged
from app.model.site.protections import loosened
from app.model.site.settings import Site

cli = typer.Typer(help="Apply a site's settings from a file, or export them.", no_args_is_help=True)


@cli.command()
def apply(
    file: Annotated[Path, typer.Argument(help="Site settings as TOML or JSON.")],
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
    merge: Annotated[
        bool, typer.Option("--merge", help="Keep the settings that the file leaves out.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would change, and change nothing.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="On a terminal, do not ask before a limit is loosened.")
    ] = False,
) -> None:
    """Replace all of a site's settings with the file's. Creates the site if it is new."""
    settings = read_settings(file)
    with connect(url, key, site) as client:
        exists = any(each["id"] == site for each in client.call("GET", "/sites")["sites"])
        old = Site.model_validate(client.call("GET", "/site")) if exists else None
        new = to_site(merged(old, settings) if merge and old else settings, file)
        if old and _warn(old, new, hint=not merge) and not (dry_run or yes) and _is_terminal():
            typer.confirm("Go on?", abort=True, err=True)
        if not dry_run:
            client.call("PUT", "/site", new.model_dump(mode="json"), if_match=client.etag)
    if old is None:
        print(f"{'Would make' if dry_run else 'Made'} the site {site}.")
        return
    same = {"curtailments"} if set(new.curtailments) <= set(old.curtailments) else set()
    changed = ", ".join(n for n, value in new if value != getattr(old, n) and n not in same)
    print(f"{'Would change' if dry_run else 'Changed'} at {site}: {changed or 'nothing'}.")


def _warn(old: Site, new: Site, *, hint: bool) -> bool:
    """Print a warning for each limit that is loosened, and return whether there was any."""
    lines = loosened(old, new)
    for line in lines:
        print(f"Warning: {line}.", file=sys.stderr)
    if lines and hint:
        print("To keep what the file leaves out, use --merge.", file=sys.stderr)
    return bool(lines)


def _is_terminal() -> bool:
    return sys.stdin.isatty() and sys.stderr.isatty()


@cli.command()
def export(
    url: UrlOption = DEFAULT_URL, key: KeyOption = None, site: SiteOption = "default"
) -> None:
    """Print a site's settings as TOML."""
    with connect(url, key, site) as client:
        settings = Site.model_validate(client.call("GET", "/site"))
    sys.stdout.buffer.write(to_toml(settings).encode())
