"""A driver's statement, as a page and as an e-mail."""

from datetime import datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from babel.dates import format_date
from babel.numbers import format_decimal

from app.feeds import messages
from app.feeds.web import FetchError
from app.files import templates
from app.model.drivers.bills import Bill, Line, MonthBills
from app.model.drivers.drivers import Driver, Language
from app.service import words
from app.service.actions.alarms import mail_server
from app.service.actions.drivers import drivers
from app.service.actions.site.sites import with_site_prefix
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.reports.drivers import bills
from app.service.reports.ocpp import stations


def page(
    service: Service, site_id: str, month: str | None, driver_id: str | None, language: Language
) -> str:
    """Return the month's statements as one page to print: one driver's, or everyone's."""
    found, everyone = bills.of_month(service, site_id, month), drivers.listed(service, site_id)
    labels = stations.labels(service, site_id)
    letters = [
        _letter(
            site_id,
            found,
            bill,
            labels,
            everyone.get(bill.driver_id or "", Driver()).language or language,
        )
        for bill in _chosen(found, driver_id)
    ]
    return templates.render(
        "bills.html.jinja", letters=letters, language=language, words=words.of(language)
    )


def mail(
    service: Service, site_id: str, month: str, driver_id: str | None
) -> tuple[int, dict[str, str]]:
    """E-mail a closed month's statements.

    Return how many were sent, and by driver why others were not.
    """
    found, everyone = bills.of_month(service, site_id, month), drivers.listed(service, site_id)
    if found.closed_s is None:
        raise ConflictError("month", "is not closed, so its statements may still change")
    sent, not_sent, labels = 0, dict[str, str](), stations.labels(service, site_id)
    for bill in (own for own in _chosen(found, driver_id) if own.driver_id):
        driver = everyone.get(bill.driver_id or "", Driver())
        letter = _letter(site_id, found, bill, labels, driver.language or "en")
        text = templates.render("bill.txt.jinja", letter=letter)
        try:
            if driver.email is None:
                raise FetchError("the driver has no e-mail address")
            messages.send_mail(mail_server(service), [driver.email], letter["title"], text)
            sent += 1
        except FetchError as error:
            not_sent[bill.driver_id or ""] = str(error)
    return sent, not_sent


def _chosen(found: MonthBills, driver_id: str | None) -> list[Bill]:
    if driver_id is None:
        return found.bills
    if own := [b for b in found.bills if (b.driver_id or "").lower() == driver_id.lower()]:
        return own
    raise NotFoundError("driver_id", f"has no statement for {found.month}")


def _letter(
    site_id: str, found: MonthBills, bill: Bill, labels: dict[str, str], language: Language
) -> dict[str, Any]:
    """Return a bill's texts, for either template."""
    texts = words.of(language)

    def number(value: Decimal | float | None, decimals: int) -> str:
        return "" if value is None else format_decimal(value, f"#,##0.{'0' * decimals}", language)

    def subject(line: Line) -> str:
        if line.arrival_s is None:
            return texts[f"bill_{line.kind}"].format(
                percent=format_decimal(line.tax_percent, locale=language)
            )
        arrival = datetime.fromtimestamp(line.arrival_s, ZoneInfo(found.timezone))
        when = f"{format_date(arrival, 'medium', language)}, {arrival:%H:%M}"
        text = f"{when}, {labels.get(line.charger_id or '', line.charger_id)}"
        if line.kind == "energy":
            return text
        return f"{texts[f'bill_{line.kind}'].format(kwh=number(line.lent_kwh, 3))}: {text}"

    def cells(line: Line) -> list[str]:
        registers = number(line.start_register_kwh, 3), number(line.stop_register_kwh, 3)
        energy = number(line.energy_kwh, 3) + "*" * line.is_assumed if line.energy_kwh else ""
        return [
            subject(line),
            " – ".join(registers) if any(registers) else "",
            energy,
            number(line.amount, 2),
        ]

    month = format_date(datetime.fromisoformat(f"{found.month}-01"), "LLLL y", language)
    notes = ["bill_assumed"] * any(line.is_assumed for line in bill.lines)
    notes += ["bill_lent"] * bool(bill.lent_kwh)
    notes += ["bill_open"] * (found.closed_s is None) + ["bill_terms"]
    return {
        "language": language,
        "title": with_site_prefix(site_id, texts["bill_title"].format(month=month)),
        "to": ", ".join(filter(None, (bill.name or bill.driver_id, bill.unit)))
        or texts["bill_nobody"],
        "headings": [
            texts["bill_item"],
            texts["bill_registers"],
            "kWh",
            found.currency or texts["cost"],
        ],
        "rows": [cells(line) for line in bill.lines],
        "total": [texts["bill_total"], "", number(bill.energy_kwh, 3), number(bill.total, 2)],
        "notes": [texts[note] for note in notes],
    }
