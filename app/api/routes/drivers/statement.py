"""The monthly statement, as JSON, CSV and a page."""

from collections.abc import Sequence
from html import escape
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse
from msgspec.structs import replace

from app.api.access import Viewer
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer
from app.api.fields import Answer
from app.api.routes.pages import filled
from app.model.values import if_mismatched
from app.service.reports.drivers import statement
from app.service.reports.ocpp import stations

router = APIRouter(tags=["Comparison"])

MONTH_PATTERN = r"^(19[7-9][0-9]|2[01][0-9]{2})-(0[1-9]|1[0-2])$"
Month = Annotated[
    str | None,
    Query(
        pattern=MONTH_PATTERN,
        description="Such as 2026-05, in the site's zone; by default, the present one",
    ),
    if_mismatched("must be a year and a month, such as 2026-05"),
]
By = Annotated[Literal["driver", "charger"], Query(description="The rows of the CSV")]


class StatementLine(Answer):
    name: str | None
    """Null for the sessions that had no driver."""
    sessions: int
    energy_kwh: float
    cost: float
    saving: float
    assumed_kwh: float
    """The part of `energy_kwh` from sessions that no meter reported on."""
    lent_kwh: float
    credit: float
    """For `lent_kwh`: the part of `cost` that made up for it, and its wear."""
    billed: float | None
    """What the driver owes, as in `/bills`. Null where no driver price applies."""


class BilledPeak(Answer):
    index: int | None
    """Its place in the setting `demand_charges`, from 0; null for `demand_charge_per_kw`."""
    billed_kw: float
    cost: float


class StatementAnswer(Answer):
    month: str
    currency: str | None
    energy_kwh: float
    assumed_kwh: float
    unpriced_kwh: float
    energy_cost: float
    """The sum of either list's costs, and `unassigned_cost`."""
    unassigned_cost: float
    """Of energy that is no longer, or never was, on record by session."""
    lent_kwh: float
    storage_cost: float
    """What batteries and lending add to `energy_cost`, with wear. Negative where they paid."""
    demand_cost: float
    """The whole site's, as `/comparison` gives it for the month."""
    demand_charges: list[BilledPeak]
    """The parts of `demand_cost`: one for each charge in each billing period, in order."""
    saving: float | None
    """The site's, as `/comparison` gives it for the month. The next three add up to it."""
    sessions_saving: float
    """The sum of either list's savings."""
    peak_saving: float | None
    other_saving: float | None
    """Of storage, and of sessions that got another amount of energy than under greedy."""
    drivers: list[StatementLine]
    chargers: list[StatementLine]


@router.get("/statement", response_model=StatementAnswer, responses=CSV_ANSWER)
def get_statement(
    access: Viewer, as_csv: WantsCsv, month: Month = None, by: By = "driver"
) -> StatementAnswer | Response:
    """A month's energy, cost and saving, by driver and by charger."""
    found = statement.of_month(access.service, access.site_id, month)
    answer = StatementAnswer.model_validate(found)
    if not as_csv:
        return answer
    shared = {"month": found.month, "currency": found.currency}
    lines = answer.drivers if by == "driver" else answer.chargers
    rows = (shared | _rounded(line) | {f"{by}_id": line.name} for line in lines)
    figures = "sessions", "energy_kwh", "cost", "saving", "currency", "assumed_kwh"
    columns = "month", f"{by}_id", *figures, "lent_kwh", "credit"
    return csv_answer(f"statement-{found.month}", columns, rows)


def _rounded(line: StatementLine) -> dict[str, str]:
    """Finer than cents, so that the rows still add up."""
    money = {name: f"{getattr(line, name):z.4f}" for name in ("cost", "saving", "credit")}
    energy = {n: f"{getattr(line, n):z.3f}" for n in ("energy_kwh", "assumed_kwh", "lent_kwh")}
    return {"sessions": str(line.sessions), **energy, **money}


@router.get("/statement-page", response_class=HTMLResponse)
def get_statement_page(access: Viewer, month: Month = None) -> Response:
    """The same as a page to print."""
    found = statement.of_month(access.service, access.site_id, month)
    labels = stations.labels(access.service, access.site_id)
    chargers = [replace(own, name=labels.get(own.name or "", own.name)) for own in found.chargers]
    parts = (
        f"<h1>Charging at {escape(access.site_id)}, {found.month}</h1>",
        _totals(found),
        _sessions_by("Driver", found.drivers, found.currency),
        _sessions_by("Charger", chargers, found.currency),
        _peaks(found) if found.demand_charges else "",
    )
    return filled("statement.html", "".join(parts))


def _totals(found: statement.Statement) -> str:
    def money(amount: float) -> str:
        return f"{amount:z,.2f} {found.currency or ''}".strip()

    text = f"The cars took {found.energy_kwh:,.1f} kWh, which cost {money(found.energy_cost)}."
    if round(found.unassigned_cost, 2):
        text += f" Of that, {money(found.unassigned_cost)} is not on record by session."
    if round(found.assumed_kwh, 1):
        text += f" No meter counted {found.assumed_kwh:,.1f} kWh, in the rows marked *."
        text += " That energy is assumed from the setpoints."
    if round(found.unpriced_kwh, 1):
        text += f" {found.unpriced_kwh:,.1f} kWh has no price, and so no cost."
    if round(found.lent_kwh, 1):
        text += f" The cars lent {found.lent_kwh:,.1f} kWh."
    if round(cost := found.storage_cost, 2):
        text += f" Storage {'added' if cost > 0 else 'took off'} {money(abs(cost))}, after wear."
    if found.demand_cost:
        text += f" The site's demand charges add {money(found.demand_cost)}."
    if found.saving is not None:
        parts = {
            "in the sessions below": found.sessions_saving,
            "on the peak": found.peak_saving,
            "from storage and unfinished charges": found.other_saving,
        }
        shown = [f"{money(own)} {what}" for what, own in parts.items() if own and round(own, 2)]
        text += f" The saving is {money(found.saving)}"
        text += f": {', '.join(shown)}." if len(shown) > 1 else "."
    return f"<p>{text}</p>"


def _sessions_by(what: str, lines: list[statement.Line], currency: str | None) -> str:
    unit = f" ({currency})" if currency else ""
    headings = what, "Sessions", "kWh", f"Cost{unit}", f"Saving{unit}"
    of_lending = ("Lent kWh", f"Credit{unit}") if any(line.lent_kwh for line in lines) else ()
    rows = [
        (
            line.name or "Not named",
            f"{line.sessions:,}",
            _energy(line),
            f"{line.cost:z,.2f}",
            f"{line.saving:z,.2f}",
            *((f"{line.lent_kwh:,.1f}", f"{line.credit:,.2f}") if of_lending else ()),
        )
        for line in lines
    ]
    return _table(f"By {what.lower()}", (*headings, *of_lending), rows)


def _energy(line: statement.Line) -> str:
    return f"{line.energy_kwh:z,.1f}{'*' if round(line.assumed_kwh, 1) else ''}"


def _peaks(found: statement.Statement) -> str:
    unit = f" ({found.currency})" if found.currency else ""
    rows = [
        (
            "At any time" if line.index is None else f"Charge {line.index + 1}",
            f"{line.billed_kw:,.2f}",
            f"{line.cost:,.2f}",
        )
        for line in found.demand_charges
    ]
    return _table("Demand charges", ("Charge", "kW billed", f"Cost{unit}"), rows)


def _table(caption: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{heading}</th>' for heading in headings)
    body = "".join(
        f'<tr><th scope="row">{escape(name)}</th><td>{"</td><td>".join(cells)}</td></tr>'
        for name, *cells in rows
    )
    parts = f"<caption>{caption}</caption><thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f"<table>{parts}</table>"
