"""Stations' transactions, with their registers."""

import json
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query
from pydantic import Field

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import PAGE, Answer, Body, Limit, example, moment
from app.model.ocpp.stations import FLAGS
from app.model.slots import to_datetime
from app.model.values import NUMBER, Name
from app.service.actions.ocpp import registers
from app.store.postgres.queries.ocpp.transactions import TransactionRow

router = APIRouter(tags=["Stations"], route_class=BoundedRoute)
_MAX_NUMBER = 2**62


class TransactionAnswer(Answer):
    number: int
    station_id: str
    connector: int | None
    transaction_id: str | None
    """As the station knows it."""
    session_id: str | None
    driver_id: str | None
    start: datetime
    end: datetime | None
    stopped: bool
    """Whether the station reported its stop."""
    start_register_kwh: float | None
    stop_register_kwh: float | None
    start_export_register_kwh: float | None
    stop_export_register_kwh: float | None
    start_soc_percent: float | None
    end_soc_percent: float | None
    signed_values: list[dict[str, Any]]
    """Signed meter values as received. Their signatures are not checked."""
    flag: str | None
    """`no_start`, `no_stop`, `register_fell` or `too_fast`."""
    flag_text: str | None
    reviewed_by: str | None


class TransactionPage(Answer):
    transactions: list[TransactionAnswer]
    next: str | None
    """Pass as `cursor` for the next page."""


class Review(Body):
    model_config = example(energy_kwh=9.2)

    energy_kwh: Annotated[float, Field(ge=0, le=100_000), NUMBER] | None = None
    """The energy to book in place of its session's. Null confirms the session's."""


def _present(row: TransactionRow) -> TransactionAnswer:
    return TransactionAnswer(
        number=row.number,
        station_id=row.station_id,
        connector=row.connector,
        transaction_id=row.ocpp_id,
        session_id=row.session_id,
        driver_id=row.driver_id,
        start=to_datetime(row.start_s),
        end=moment(row.end_s),
        stopped=row.has_stop,
        start_register_kwh=row.start_kwh,
        stop_register_kwh=row.end_kwh,
        start_export_register_kwh=row.start_export_kwh,
        stop_export_register_kwh=row.end_export_kwh,
        start_soc_percent=row.start_soc_percent,
        end_soc_percent=row.end_soc_percent,
        signed_values=[json.loads(text) for text in row.signed],
        flag=row.flag,
        flag_text=FLAGS.get(row.flag or ""),
        reviewed_by=row.reviewed_by,
    )


@router.get("/transactions")
def list_transactions(
    access: Viewer,
    station_id: Name | None = None,
    session_id: Name | None = None,
    flagged: Annotated[bool, Query(description="Only those that wait for a review")] = False,
    cursor: Annotated[int, Query(ge=0, le=_MAX_NUMBER, description="The last page's `next`")] = 0,
    limit: Limit = PAGE,
) -> TransactionPage:
    """List OCPP transactions with their meter registers, newest first."""
    named = {"station_id": station_id, "session_id": session_id}
    known = {name: value for name, value in named.items() if value}
    rows = registers.page(
        access.service, access.site_id, cursor, limit + 1, flagged=flagged, **known
    )
    following = str(rows[limit - 1].number) if len(rows) > limit else None
    return TransactionPage(transactions=[_present(row) for row in rows[:limit]], next=following)


@router.post("/transactions/{number}/review")
def review_transaction(
    access: Operator, number: Annotated[int, Path(ge=1, le=_MAX_NUMBER)], body: Review
) -> TransactionAnswer:
    """Confirm or correct a transaction's energy, which clears its alarm."""
    place = access.service, access.site_id, number
    return _present(registers.review(*place, body.energy_kwh, access.key.signature))
