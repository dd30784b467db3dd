"""The manual clock."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.concurrency import run_in_threadpool

from app.api.access import Access, anywhere
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.model.keys import OPERATORS
from app.model.slots import to_datetime
from app.service.actions.keys import require_global_key
from app.service.running import ticker

router = APIRouter(tags=["Administration"], route_class=BoundedRoute)


class ClockAnswer(Answer):
    now: datetime


@router.post("/clock/advance")
async def advance_clock(
    request: Request, access: Annotated[Access, Depends(anywhere(*OPERATORS))]
) -> ClockAnswer:
    """Move the manual clock to the next slot, and answer once every site has ticked.

    Only with `--clock manual`.
    """
    require_global_key(access.key)
    await request.state.central_system.flush()
    return ClockAnswer(now=to_datetime(await run_in_threadpool(ticker.advance, access.service)))
