"""Which of the site's chargers each of a file's is, so that a backtest has the site's wiring."""

import re
from collections.abc import Iterable

from msgspec import structs

from app.model.site.settings import Site
from app.simulation.case import Case

MOST_NAMED = 3


def with_file_chargers(case: Case, site: Site) -> tuple[Case, Site]:
    """Put every stay on a charger that the site declares. The case's notes say how.

    A name is matched whatever its case and punctuation. The file's other chargers take the site's
    free ones, the strongest first. Any that are left over use every phase of the main circuit:
    undeclared, each would count on every phase at its full power.
    """
    most_kw: dict[str, float] = {}
    for stay in case.stays:
        most_kw[stay.charger_id] = max(most_kw.get(stay.charger_id, 0), stay.max_power_kw)
    free_kw = {own.id: own.kw_per_a * own.max_current_a for own in site.chargers}
    same = {name: name for name in most_kw if free_kw.pop(name, None)}
    alike = {_words(name): name for name in free_kw}
    for name in most_kw:
        if name not in same and (found := alike.pop(_words(name), None)):
            same[name] = found
            del free_kw[found]
    others = _strongest_first({name: kw for name, kw in most_kw.items() if name not in same})
    paired = dict(zip(others, _strongest_first(free_kw), strict=False))
    notes = []
    if paired:
        pairs = _some(f"{name} as {own}" for name, own in paired.items())
        notes.append(
            f"the site has no charger named as {len(paired):,} of the file's, so these are wired "
            f"as its free ones, the strongest first: {pairs}"
        )
    currents_a = {"min_current_a": 0, "max_current_a": 2000, "step_a": 0}
    left = others[len(paired) :]
    if added := list(filter(None, (site.on_every_phase(name, **currents_a) for name in left))):
        site = site.model_copy(update={"chargers": (*site.chargers, *added)})
        notes.append(
            f"the site does not declare {len(left):,} of the file's chargers, so these are taken "
            f"to use every phase of {added[0].circuit}: {_some(left)}"
        )
    names = same | paired
    stays = [
        structs.replace(s, charger_id=names.get(s.charger_id, s.charger_id)) for s in case.stays
    ]
    return structs.replace(case, stays=stays, notes=[*case.notes, *notes]), site


def _words(name: str) -> tuple[str, ...]:
    """Return its letters and numbers, so that `Bay 07` equals `bay-7` and sorts before `bay-10`."""
    parts = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(part.zfill(20) if part.isdigit() else part for part in parts)


def _strongest_first(power_kw: dict[str, float]) -> list[str]:
    return sorted(power_kw, key=lambda name: (-power_kw[name], _words(name)))


def _some(texts: Iterable[str]) -> str:
    every = list(texts)
    more = f" and {len(every) - MOST_NAMED:,} more" if len(every) > MOST_NAMED else ""
    return ", ".join(every[:MOST_NAMED]) + more
