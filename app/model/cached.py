"""`functools.cached_property` as it is from Python 3.12 on.

The one in 3.11 takes a single lock for all instances of a class. Threads that decide for different
sites would wait for each other, and a decision would take a few percent longer.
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
