"""The monthly statement, as JSON, CSV and a page."""

from html import escape
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from app.api.access import Viewer
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer
from app.api.fields import Answer
from app.api.routes.pages import filled
from app.service.reports import statement

router = APIRouter(tags=["Comparison"])

Month = Annotated[
    str | None,
    Query(
        pattern=r"^(19[7-9][0-9]|2[01][0-9]{2})-(0[1-9]|1[0-2])$",
        description="Such as 2026-05, in the site's zone; by default, the present one",
    ),
]
By = Annotated[Literal["driver", "charger"], Query(description="The rows of the CSV")]


class StatementLine(Answer):
    name: str | None
    """Null for the sessions that had no driver."""
    sessions: int
    energy_kwh: float
    cost: float
    saving: float


class StatementAnswer(Answer):
    month: str
    currency: str | None
    energy_kwh: float
    unpriced_kwh: float
    energy_cost: float
    """The sum of either list's costs, and `unassigned_cost`."""
    unassigned_cost: float
    """Of energy that is no longer, or never was, on record by session."""
    demand_cost: float
    """The whole site's, as `/comparison` gives it for the month."""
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
    columns = "month", f"{by}_id", "sessions", "energy_kwh", "cost", "saving", "currency"
    return csv_answer(f"statement-{found.month}", columns, rows)


def _rounded(line: StatementLine) -> dict[str, str]:
    """Finer than cents, so that the rows still add up."""
    money = {"cost": f"{line.cost:z.4f}", "saving": f"{line.saving:z.4f}"}
    return {"sessions": str(line.sessions), "energy_kwh": f"{line.energy_kwh:z.3f}", **money}


@router.get("/statement-page", response_class=HTMLResponse)
def get_statement_page(access: Viewer, month: Month = None) -> Response:
    """The same as a page to print."""
    found = statement.of_month(access.service, access.site_id, month)
    parts = (
        f"<h1>Charging at {escape(access.site_id)}, {found.month}</h1>",
        _totals(found),
        _table("Driver", found.drivers, found.currency),
        _table("Charger", found.chargers, found.currency),
    )
    return filled("statement.html", "".join(parts))


def _totals(found: statement.Statement) -> str:
    def money(amount: float) -> str:
        return f"{amount:z,.2f} {found.currency or ''}".strip()

    text = f"The cars took {found.energy_kwh:,.1f} kWh, which cost {money(found.energy_cost)}."
    if round(found.unassigned_cost, 2):
        text += f" Of that, {money(found.unassigned_cost)} is not on record by session."
    if round(found.unpriced_kwh, 1):
        text += f" {found.unpriced_kwh:,.1f} kWh has no price, and so no cost."
    if found.demand_cost:
        text += f" The site's demand charges add {money(found.demand_cost)}."
    return f"<p>{text}</p>"


def _table(what: str, lines: list[statement.Line], currency: str | None) -> str:
    unit = f" ({currency})" if currency else ""
    headings = what, "Sessions", "kWh", f"Cost{unit}", f"Saving{unit}"
    head = "".join(f'<th scope="col">{heading}</th>' for heading in headings)
    rows = "".join(
        f'<tr><th scope="row">{escape(line.name or "Not named")}</th><td>{line.sessions:,}</td>'
        f"<td>{line.energy_kwh:z,.1f}</td><td>{line.cost:z,.2f}</td><td>{line.saving:z,.2f}</td></tr>"
        for line in lines
    )
    caption = f"<caption>By {what.lower()}</caption>"
    return f"<table>{caption}<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
