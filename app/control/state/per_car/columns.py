"""A table kept in columns, so that ten thousand rows cost little more than ten."""

from typing import Any, Self

import numpy as np
from msgspec import Struct, structs

from app.model.arrays import Ints


class Columns(Struct):
    """Each field has one entry per row: a list, an array, or further columns."""

    def __len__(self) -> int:
        return len(getattr(self, self.__struct_fields__[0]))

    def copy(self) -> Self:
        return type(self)(*[column.copy() for column in structs.astuple(self)])

    def take(self, rows: Ints) -> Self:
        return type(self)(*[_take(column, rows) for column in structs.astuple(self)])

    def __add__(self, more: Self) -> Self:
        pairs = zip(structs.astuple(self), structs.astuple(more), strict=True)
        return type(self)(*[_join(first, second) for first, second in pairs])


def _take(column: Any, rows: Ints) -> Any:
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return column.take(rows) if isinstance(column, Columns) else column[rows]


def _join(first: Any, second: Any) -> Any:
    return np.concatenate([first, second]) if isinstance(first, np.ndarray) else first + second
