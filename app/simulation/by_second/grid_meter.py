"""A simulated grid meter, which is late, noisy and sometimes wrong."""

from collections import deque
from typing import Literal

import numpy as np
from msgspec import Struct

from app.model.arrays import Floats

Fault = Literal["frozen", "zero", "reversed", "silent"]


class MeterModel(Struct, frozen=True):
    every_s: int = 3
    delay_s: int = 1
    refresh_s: int = 1
    """How long it repeats a value before it measures again. A P1 port may take 10 s."""
    noise_a: float = 0.1
    fault: Fault | None = None
    fault_from_s: float = 0
    fault_until_s: float = float("inf")


class GridMeter:
    def __init__(self, model: MeterModel, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._true_a = deque[Floats](maxlen=model.delay_s + 1)
        self._shown_a: Floats | None = None

    def read(self, second: int, true_a: Floats) -> Floats | None:
        """Take this second's current, and return a reading if one is due."""
        model = self._model
        self._true_a.append(true_a)
        fault = model.fault if model.fault_from_s <= second < model.fault_until_s else None
        if second % model.every_s or fault == "silent":
            return None
        is_fresh = second % model.refresh_s < model.every_s
        if (fault == "frozen" or not is_fresh) and self._shown_a is not None:
            return self._shown_a
        shown_a = (self._true_a[0] + self._rng.normal(0, model.noise_a, 3)).round(2)
        if fault == "zero":
            shown_a = np.zeros(3)
        elif fault == "reversed":
            shown_a[1] *= -1
        self._shown_a = shown_a
        return shown_a
