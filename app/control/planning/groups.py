"""Cars gathered into groups, and a group's power handed back to its cars."""

import zlib

import numpy as np

from app.model.arrays import Floats, Ints


class Groups:
    """Members with equal keys. A limit must see a group as one load, so wiring is in the key."""

    def __init__(self, keys: list[Ints], draw: Floats) -> None:
        self.wiring = _wiring_ids(draw)
        keys = [*keys, self.wiring]
        order = np.lexsort(keys[::-1])
        is_first = np.ones(len(order), bool)
        ordered = np.array(keys)[:, order]
        is_first[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
        self.first: Ints = order[is_first]
        """One member of each group."""
        self.of: Ints = np.empty(len(order), np.int64)
        """Each member's group."""
        self.of[order] = is_first.cumsum() - 1
        self.draw = draw[:, self.first]
        self._order, self._starts = order, is_first.nonzero()[0]

    def __len__(self) -> int:
        return len(self.first)

    def sum(self, values: Floats) -> Floats:
        """Sum each group's members, which run along the first axis."""
        return np.add.reduceat(values[self._order], self._starts)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        return self.sum(values * weight) / self.sum(weight)

    def named(self, labels: list[str]) -> list[str]:
        """Return each group's label, with a suffix for its wiring where that differs."""
        wiring = self.wiring[self.first].tolist()
        return [f"{name}/w{w}" if w else name for name, w in zip(labels, wiring, strict=True)]

    def dispatch(self, group_kw: Floats, max_kw: Floats, rank: Floats) -> Floats:
        """Fill each group's members to `max_kw`, lowest rank first, until its power is used."""
        order = np.lexsort((rank, self.of))
        before_kw = max_kw[order].cumsum() - max_kw[order]
        group = self.of[order]
        left_kw = group_kw[group] - (before_kw - before_kw[self._starts][group])
        power_kw = np.empty_like(max_kw)
        power_kw[order] = np.minimum(np.maximum(left_kw.round(7), 0), max_kw[order])
        return power_kw


def _wiring_ids(draw: Floats) -> Ints:
    """Return a checksum of each member's draw, so that a group keeps its name over time."""
    is_all_alike = not draw.size or (len(draw) == 1 and draw.min() == draw.max())
    if is_all_alike:
        return np.zeros(draw.shape[1], np.int64)
    return np.array([zlib.crc32(column.tobytes()) for column in draw.T], np.int64)


def duration_name(minutes: int) -> str:
    """Format minutes as in `1h30m`."""
    hours, rest = divmod(int(minutes), 60)
    return (f"{hours}h" if hours else "") + (f"{rest}m" if rest or not hours else "")
