"""Flags, input files and output files for the commands that run past sessions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, TextIO

import typer
from rich.console import Console
from rich.progress import Progress

from app.backtest.coverage import priced_case
from app.cli.options.reading import PriceReading
from app.files.building import read_building
from app.files.export import csv_lines
from app.files.limits import read_file
from app.files.prices.mapping import FIELDS as PRICE_FIELDS
from app.files.sessions.read import read_sessions
from app.files.tables.options import column_map
from app.model.arrays import Floats
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.model.slots import slot_start
from app.simulation.by_slot.site import schedule_rows
from app.simulation.case import Case

SessionsOption = Annotated[Path, typer.Option(metavar="FILE", help="Past charging sessions.")]
PricesOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The prices that were paid. A fixed tariff needs none."),
]
ForecastOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Prices known in advance, such as day-ahead.")
]
BuildingFileOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The building's load and solar output.")
]
KnownSlotsOption = Annotated[
    int,
    typer.Option(min=0, metavar="N", help="How many 5-minute slots ahead true prices are known."),
]
DaysOption = Annotated[
    float | None,
    typer.Option(min=0, metavar="N", help="Only the cars that arrive within N days of the first."),
]
AlignOption = Annotated[
    bool, typer.Option("--align", help="Move the sessions by whole weeks onto the prices.")
]
BlindOption = Annotated[
    bool,
    typer.Option("--blind", help="Drivers state no departure time and no energy target."),
]
ScheduleOption = Annotated[
    Path | None, typer.Option(metavar="OUT", help="Write what each car drew, as CSV.")
]

notices = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


@dataclass(frozen=True)
class Reading(PriceReading):
    """The user's options for reading session, price and building files."""

    max_power_kw: float | None = None

    def price_columns(self) -> dict[str, str]:
        return {k: v for k, v in column_map(self.mapping).items() if k in PRICE_FIELDS}

    def prices(self, path: Path | None) -> list[PriceInterval]:
        if path is None:
            return []
        file = self.price_file(path)
        notices.print("\n  ".join(file.notes))
        return file.intervals

    def stays(self, path: Path) -> list[Stay]:
        file = read_sessions(
            read_file(path),
            "standard input" if str(path) == "-" else str(path),
            timezone=self.timezone,
            columns={k: v for k, v in column_map(self.mapping).items() if k not in PRICE_FIELDS},
            default_max_power_kw=self.max_power_kw,
            date_order=self.date_order,
            decimal=self.decimal,
        )
        notices.print(file.summary())
        return file.stays

    def with_building(self, case: Case, path: Path, site: Site) -> Case:
        timezone = site.timezone if "timezone" in site.model_fields_set else None
        file = read_building(
            read_file(path),
            str(path),
            timezone=self.timezone or timezone,
            date_order=self.date_order,
            decimal=self.decimal,
        )
        notices.print("\n  ".join(file.notes))
        return case.with_building(file.intervals, str(path))

    def case(
        self,
        sessions: Path,
        prices: Path | None,
        forecast: Path | None,
        known_slots: int,
        days: float | None,
        site: Site | None = None,
        *,
        align: bool = False,
    ) -> Case:
        """Read the files into a case. With a `site`, sessions that lack prices are left out."""
        if site and "timezone" in site.model_fields_set and self.timezone is None:
            zoned = replace(self, timezone=site.timezone)
            return zoned.case(sessions, prices, forecast, known_slots, days, site, align=align)
        stays = every = self.stays(sessions)
        if days is not None:
            stays = [s for s in stays if s.arrival_s < stays[0].arrival_s + days * 86_400]
            if not stays:
                raise InputError("--days", "must be above 0")
            if len(stays) < len(every):
                notices.print(f"--days keeps the first {len(stays):,} of them.")
        expected = self.prices(forecast)
        if site:
            case = priced_case(site, stays, self.prices(prices), expected, known_slots, align=align)
        else:
            case = Case.build(stays, self.prices(prices), expected, known_slots)
        for note in case.notes:
            notices.print(note)
        return case


def check_outputs(outputs: dict[str, Path | None], inputs: list[Path | None]) -> None:
    """Refuse an output, given by flag, that would overwrite an input or another output."""
    taken = {path.resolve() for path in inputs if path}
    for flag, path in outputs.items():
        if path:
            if path.resolve() in taken:
                raise InputError(flag, f"would overwrite {path}, which this command also uses")
            taken.add(path.resolve())


@contextmanager
def output_file(path: Path | None, flag: str) -> Iterator[TextIO | None]:
    """Open an output file, which replaces `path` only once it is complete.

    Open it before a long run, so that a bad path is reported immediately.
    """
    if path is None:
        yield None
        return
    is_plain = path.is_file() or not path.exists()  # not /dev/stdout or a pipe
    draft = path.with_name(f".{path.name}.part") if is_plain else path
    try:
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(flag, f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if is_plain:
            draft.replace(path)
    finally:
        if is_plain:
            draft.unlink(missing_ok=True)


def write_schedule(
    file: TextIO, case: Case, drawn_kw: list[Floats], batteries_kw: dict[str, Floats]
) -> None:
    cells = schedule_rows(case, drawn_kw, batteries_kw)
    rows = ((slot_start(slot), name, round(kw, 6)) for slot, name, kw in cells)
    file.writelines(csv_lines(("start", "session_id", "power_kw"), rows))


def progress_bar() -> Progress:
    """Return a progress bar on standard error, shown only on a terminal."""
    return Progress(console=Console(stderr=True), transient=True, disable=not notices.is_terminal)
