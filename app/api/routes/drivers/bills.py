"""What drivers owe: as JSON, as CSV for the bookkeeper, and as a page to print or e-mail."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse
from msgspec import structs
from pydantic import Field

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer
from app.api.fields import Answer, Body, example, moment
from app.api.routes.drivers.statement import MONTH_PATTERN, Month
from app.api.routes.pages import printable
from app.model.drivers.bills import Bill, Kind, MonthBills
from app.model.values import Day, Name, if_mismatched
from app.service import words
from app.service.actions.site import sites
from app.service.reports.drivers import bill_letters, bills

router = APIRouter(tags=["Comparison"], route_class=BoundedRoute)


class BillLine(Answer):
    kind: Kind
    amount: Decimal
    tax_percent: Decimal
    month: str | None
    """The closed month that a correction is for."""
    session_id: str | None
    charger_id: str | None
    arrival: datetime | None
    energy_kwh: Decimal
    """Negative for a `refill`, which takes back the energy that made up for `lent_kwh`."""
    lent_kwh: Decimal
    start_register_kwh: float | None
    stop_register_kwh: float | None
    is_assumed: bool


class BillAnswer(Answer):
    driver_id: str | None
    name: str | None
    unit: str | None
    price_group: str | None
    energy_kwh: Decimal
    lent_kwh: Decimal
    total: Decimal
    lines: list[BillLine]


class BillList(Answer):
    month: str
    currency: str | None
    closed_at: datetime | None
    closed_by: str | None
    total: Decimal
    bills: list[BillAnswer]


class WhichMonth(Body):
    model_config = example(month="2026-04")

    month: Annotated[
        str,
        Field(pattern=MONTH_PATTERN),
        if_mismatched("must be a year and a month, such as 2026-05"),
    ]


class Mailing(WhichMonth):
    driver_id: Name | None = None
    """Null for every driver who has an address."""


class Mailed(Answer):
    sent: int
    not_sent: dict[str, str]
    """Why a bill was not sent, by driver."""


class TariffCorrection(Body):
    model_config = example(start="2026-04-01")

    start: Day


def _with_sums(bill: Bill) -> dict[str, Any]:
    sums = {"total": bill.total, "energy_kwh": bill.energy_kwh, "lent_kwh": bill.lent_kwh}
    return structs.asdict(bill) | sums


def _bill(bill: Bill) -> BillAnswer:
    lines = [structs.asdict(line) | {"arrival": moment(line.arrival_s)} for line in bill.lines]
    return BillAnswer.model_validate(_with_sums(bill) | {"lines": lines})


def _present(found: MonthBills) -> BillList:
    return BillList(
        month=found.month,
        currency=found.currency,
        closed_at=moment(found.closed_s),
        closed_by=found.closed_by,
        total=sum((bill.total for bill in found.bills), Decimal("0.00")),
        bills=[_bill(bill) for bill in found.bills],
    )


def _row(found: MonthBills, bill: Bill) -> dict[str, Any]:
    shared = {"month": found.month, "currency": found.currency, "closed": bool(found.closed_s)}
    amounts = {kind: bill.total_of(kind) for kind in get_args(Kind)}
    return shared | _with_sums(bill) | amounts


@router.get("/bills", response_model=BillList, responses=CSV_ANSWER)
def get_bills(access: Viewer, as_csv: WantsCsv, month: Month = None) -> BillList | Response:
    """Get a month's bills.

    Amounts are exact decimals, as text. The CSV has a row for each driver.
    """
    found = bills.of_month(access.service, access.site_id, month)
    if not as_csv:
        return _present(found)
    names = "month", "driver_id", "name", "unit", "price_group", "energy_kwh", "lent_kwh"
    columns = *names, *get_args(Kind), "total", "currency", "closed"
    return csv_answer(f"bills-{found.month}", columns, (_row(found, own) for own in found.bills))


@router.get("/bill-page", response_class=HTMLResponse)
def get_bill_page(
    request: Request, access: Viewer, month: Month = None, driver_id: Name | None = None
) -> Response:
    """Get one driver's bill, or everyone's, as a page to print, in their language or yours."""
    language = words.language_for(request.headers.get("accept-language", ""))
    page = bill_letters.page(access.service, access.site_id, month, driver_id, language)
    return printable(page)


@router.post("/closed-months")
def close_month(access: Operator, body: WhichMonth) -> BillList:
    """Close a month, so that its bills never change.

    A later correction is billed the next month.
    """
    return _present(bills.close(access.service, access.site_id, body.month, access.key.signature))


@router.post("/bill-mails")
def mail_bills(access: Operator, body: Mailing) -> Mailed:
    """E-mail the bills of a closed month to their drivers."""
    sent, not_sent = bill_letters.mail(access.service, access.site_id, body.month, body.driver_id)
    return Mailed(sent=sent, not_sent=not_sent)


@router.post("/tariff-corrections", status_code=204, response_class=Response)
def correct_tariff(access: Operator, body: TariffCorrection) -> None:
    """Apply the site's present tariff and demand charges retroactively, from the day `start`."""
    sites.correct_tariff(access.service, access.site_id, body.start)
