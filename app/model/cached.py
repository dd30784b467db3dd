"""`functools.cached_property` as it is from Python 3.12 on.

That of 3.11 takes one lock for all instances of a class, which makes the threads that decide for
different sites wait for each other, and costs a decision a few percent.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class cached_property(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name = compute, compute.__name__

    def __get__(self, instance: Any, _owner: type | None = None) -> T:
        value = instance.__dict__[self._name] = self._compute(instance)
        return value
