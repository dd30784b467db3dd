"""Matches a sessions file's chargers to the site's, so that a backtest uses the site's wiring."""

import re

from msgspec import structs

from app.files.tables.names import first_few
from app.model.site.settings import Site
from app.simulation.case import Case

MAX_NAMED = 3
UNLIMITED_A = 2000
"""The rating of an added charger: so high that only the car limits its power."""


def with_file_chargers(case: Case, site: Site) -> tuple[Case, Site]:
    """Put every stay on a charger that the site declares. The case's notes say how.

    A name is matched whatever its case and punctuation. The file's other chargers take the site's
    free ones, the strongest first. Any that are left over use every phase of the main circuit:
    undeclared, each would count on every phase at its full power.
    """
    max_kw: dict[str, float] = {}
    for stay in case.stays:
        max_kw[stay.charger_id] = max(max_kw.get(stay.charger_id, 0), stay.max_power_kw)
    free_kw = {own.id: own.kw_per_a * own.max_current_a for own in site.chargers}
    same = {name: name for name in max_kw if free_kw.pop(name, None)}
    alike = {_name_key(name): name for name in free_kw}
    for name in max_kw:
        if name not in same and (found := alike.pop(_name_key(name), None)):
            same[name] = found
            del free_kw[found]
    others = _strongest_first({name: kw for name, kw in max_kw.items() if name not in same})
    paired = dict(zip(others, _strongest_first(free_kw), strict=False))
    notes = []
    if paired:
        pairs = first_few([f"{name} as {own}" for name, own in paired.items()], MAX_NAMED)
        notes.append(
            f"the site has no charger named as {len(paired):,} of the file's, so these are wired "
            f"as its free ones, the strongest first: {pairs}"
        )
    currents_a = {"min_current_a": 0, "max_current_a": UNLIMITED_A, "step_a": 0}
    left = others[len(paired) :]
    if added := list(filter(None, (site.on_every_phase(name, **currents_a) for name in left))):
        site = site.model_copy(update={"chargers": (*site.chargers, *added)})
        notes.append(
            f"the site does not declare {len(left):,} of the file's chargers, so these are taken "
            f"to use every phase of {added[0].circuit}: {first_few(left, MAX_NAMED)}"
        )
    names = same | paired
    stays = [
        structs.replace(s, charger_id=names.get(s.charger_id, s.charger_id)) for s in case.stays
    ]
    return structs.replace(case, stays=stays, notes=[*case.notes, *notes]), site


def _name_key(name: str) -> tuple[str, ...]:
    """Return a name's letters and numbers, so `Lot 07` equals `lot-7` and sorts before `lot-10`."""
    parts = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(part.zfill(20) if part.isdigit() else part for part in parts)


def _strongest_first(power_kw: dict[str, float]) -> list[str]:
    return sorted(power_kw, key=lambda name: (-power_kw[name], _name_key(name)))
