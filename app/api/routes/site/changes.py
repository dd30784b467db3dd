"""The log of who changed which setting."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query

from app.api.access import Operator
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.model.slots import to_datetime
from app.service.reports.site import changes

router = APIRouter(tags=["Administration"], route_class=BoundedRoute)


class ChangeAnswer(Answer):
    number: int
    time: datetime
    """The real time, also on the manual clock."""
    author: str | None
    """The key's name and id. Null for the service itself."""
    subject: str
    setting: str | None
    """Null if the whole subject was added or removed."""
    old: Any
    new: Any


class ChangeList(Answer):
    changes: list[ChangeAnswer]
    next: int | None
    """The `before` of the next page, if there is one."""


@router.get("/changes")
def list_changes(
    access: Operator,
    before: Annotated[int | None, Query(ge=1, lt=2**63)] = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
) -> ChangeList:
    """List who changed which setting, newest first.

    A secret reads `(hidden)`, and a URL ends after its host.
    """
    found = changes.latest(access.service, access.site_id, before, limit + 1)
    answers = [
        ChangeAnswer(
            number=entry.number,
            time=to_datetime(entry.at_s),
            author=entry.author,
            subject=entry.subject,
            setting=entry.setting,
            old=entry.old,
            new=entry.new,
        )
        for entry in found[:limit]
    ]
    return ChangeList(changes=answers, next=answers[-1].number if found[limit:] else None)
