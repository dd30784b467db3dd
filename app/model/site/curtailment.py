"""A temporary limit that is part of a site's settings."""

from typing import Self

from pydantic import model_validator

from app.model.grid.grid_limits import CURTAILMENT, GridLimit
from app.model.values import Amount, Name, Settings, Time


class Curtailment(Settings):
    """A temporary lower limit. It applies in every slot that it overlaps."""

    start: Time
    end: Time
    circuit: Name | None = None
    """The circuit that it limits. Null for the whole site."""
    limit_kw: Amount | None = None
    limit_a: Amount | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end is not after start")
        if self.limit_kw is None and self.limit_a is None:
            raise ValueError("needs limit_kw or limit_a")
        return self

    @property
    def as_limit(self) -> GridLimit:
        return GridLimit(source=CURTAILMENT, id=self.start.isoformat(), **dict(self))
