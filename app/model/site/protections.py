"""Describes which protections a change of settings removes or weakens."""

from collections.abc import Iterator

from app.model.site.settings import Site
from app.model.site.wiring import Circuit

MAX_NAMED_CHARGERS = 5


def loosened(old: Site, new: Site) -> list[str]:
    """Return a sentence for each limit that `new` removes or raises."""
    lines = list(_limit("the site's limit", old.limit_kw, new.limit_kw, "kW"))
    for circuit in old.circuits:
        lines += _circuit(circuit, new.circuit(circuit.id) or Circuit(id=circuit.id))
    chargers = {charger.id: charger for charger in new.chargers}
    if gone := [charger.id for charger in old.chargers if charger.id not in chargers]:
        named, others = gone[:MAX_NAMED_CHARGERS], gone[MAX_NAMED_CHARGERS:]
        more = f" and {len(others)} more" if others else ""
        lines.append(f"the wiring of the chargers {', '.join(named)}{more} is removed")
    for charger in old.chargers:
        if now := chargers.get(charger.id):
            name = f"the charger {charger.id}"
            lines += _limit(f"the rating of {name}", charger.max_current_a, now.max_current_a, "A")
            for left in set(old.feeders(charger.circuit)) - set(new.feeders(now.circuit)):
                lines.append(f"{name} no longer counts on the circuit {left}")
    return lines


def _circuit(old: Circuit, new: Circuit) -> Iterator[str]:
    name = f"of the circuit {old.id}"
    yield from _limit(f"the limit {name}", old.limit_kw, new.limit_kw, "kW")
    yield from _limit(f"the limit {name}", old.limit_a, new.limit_a, "A")
    yield from _limit(
        f"the limit on imbalance {name}", old.max_imbalance_a, new.max_imbalance_a, "A"
    )


def _limit(name: str, old: float | None, new: float | None, unit: str) -> Iterator[str]:
    if old is not None and new is None:
        yield f"{name}, {old:g} {unit}, is removed"
    elif old is not None and new is not None and new > old:
        yield f"{name} is raised from {old:g} to {new:g} {unit}"
