"""The monthly statement, as JSON, CSV and a page."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from app.api.access import Viewer
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer
from app.api.fields import Answer
from app.api.routes.pages import printable
from app.files import templates
from app.model.values import if_mismatched
from app.service.actions.site.sites import with_site_prefix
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
    """The credit for `lent_kwh`: the part of `cost` that made up for it, and its wear."""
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
    """The cost of energy that is no longer, or never was, on record by session."""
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
    """The saving from storage, and from sessions that got more or less energy than under greedy."""
    drivers: list[StatementLine]
    chargers: list[StatementLine]


@router.get("/statement", response_model=StatementAnswer, responses=CSV_ANSWER)
def get_statement(
    access: Viewer, as_csv: WantsCsv, month: Month = None, by: By = "driver"
) -> StatementAnswer | Response:
    """Get a month's energy, cost and saving, by driver and by charger."""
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
    """Format a line for CSV, more finely than cents, so that the rows still add up."""
    money = {name: f"{getattr(line, name):z.4f}" for name in ("cost", "saving", "credit")}
    energy = {n: f"{getattr(line, n):z.3f}" for n in ("energy_kwh", "assumed_kwh", "lent_kwh")}
    return {"sessions": str(line.sessions), **energy, **money}


@router.get("/statement-page", response_class=HTMLResponse)
def get_statement_page(access: Viewer, month: Month = None) -> Response:
    """Get the monthly statement as a page to print."""
    found = statement.of_month(access.service, access.site_id, month)
    labels = stations.labels(access.service, access.site_id)
    found = statement.in_order_of_labels(found, labels)
    heading = with_site_prefix(access.site_id, f"Charging in {found.month}")
    return printable(
        templates.render(
            "statement.html.jinja", heading=heading, statement=found, charger_labels=labels
        )
    )
