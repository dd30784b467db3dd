"""Temporary limits from the grid operator, whatever their source."""

import math
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.model.slots import SLOT_S, slot_of
from app.model.values import Amount, Name, Settings, Time

Scope = Literal["site", "controllable"]
Note = Annotated[str, Field(max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]
API, CURTAILMENT, DIMMING = "api", "curtailment", "14a"
"""The sources of `PUT /grid-limits/{id}`, of `POST /curtailments` and of section 14a's input."""
MAX_PER_SOURCE = 1000
LOG_DAYS = 731
"""Two years, one of which may be a leap year."""


class GridLimit(Settings):
    """A limit that applies in every slot that it overlaps. Of several, the lowest applies."""

    source: Name
    id: Name
    """An id that is unique within its source."""
    scope: Scope = "site"
    """`site` is the whole import. `controllable` is what cars and batteries take from the grid."""
    limit_kw: Amount | None = None
    start: Time | None = None
    """When the limit begins. Null for as soon as it is set."""
    end: Time | None = None
    """When the limit ends. Null for until it is lifted."""
    circuit: Name | None = None
    """The circuit that it limits. Only a curtailment has this, or `limit_a`."""
    limit_a: Amount | None = None
    note: Note = ""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.end_s <= self.start_s:
            raise ValueError("end is not after start")
        if self.limit_kw is None and self.limit_a is None:
            raise ValueError("needs limit_kw")
        return self

    @property
    def start_s(self) -> float:
        return self.start.timestamp() if self.start else 0

    @property
    def end_s(self) -> float:
        return self.end.timestamp() if self.end else math.inf

    def is_over(self, now_s: float) -> bool:
        return self.end_s <= slot_of(now_s) * SLOT_S

    def holds(self, now_s: float) -> bool:
        return slot_of(self.start_s) <= slot_of(now_s) and not self.is_over(now_s)


class Grid(Settings):
    """The grid operator's limits on a site. Changing the site's settings does not affect them."""

    limits: tuple[GridLimit, ...] = ()
    fallback_kw: Amount | None = None
    """A cap on the sum of the fallbacks, since an offline charger cannot be dimmed."""

    def of(self, source: str) -> list[GridLimit]:
        return [limit for limit in self.limits if limit.source == source]

    def replacing(self, source: str, limits: Iterable[GridLimit]) -> Self:
        others = (limit for limit in self.limits if limit.source != source)
        return self.model_copy(update={"limits": (*others, *limits)})
