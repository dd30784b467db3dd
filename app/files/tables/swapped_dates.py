"""Year-first dates whose day and month were swapped wherever they could be.

A spreadsheet in the wrong locale does that: 2 October becomes 2023-02-10, and 13 October stays.
"""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from app.files.tables.unclear import UnclearError

_YEAR_FIRST = re.compile(r"(\d{4}[-/.])(\d\d?)([-/.])(\d\d?)(?!\d)", re.ASCII)
MAX_ROW_DAYS, OUTLIER_DAYS = 14, 25
MIN_ODDITIES_TO_ASK, ASK_RATIO = 2, 2
"""Ask the user if there are this many oddities, and swapping divides them by over this."""
MIN_ODDITIES_TO_SWAP, SWAP_RATIO = 4, 5
"""The same, for swapping without asking."""
NOTE = "Dates up to the 12th have day and month swapped, and are read as year, day, month."


def swapped(text: str) -> str:
    found = _YEAR_FIRST.match(text)
    if not found or int(found[4]) > 12:
        return text
    return f"{found[1]}{found[4]}{found[3]}{found[2]}{text[found.end() :]}"


def are_swapped(
    starts: Sequence[str], ends: Sequence[str], date_order: str | None, where: str
) -> bool:
    """Return whether day and month are swapped. Raise `UnclearError` if the evidence is weak."""
    if date_order in ("ymd", "ydm"):
        return date_order == "ydm"
    as_written = _oddities(list(map(_day, starts)), list(map(_day, ends)))
    if as_written < MIN_ODDITIES_TO_ASK:
        return False
    if_swapped = _oddities(*([_day(swapped(text)) for text in texts] for texts in (starts, ends)))
    if as_written >= MIN_ODDITIES_TO_SWAP and SWAP_RATIO * if_swapped <= as_written:
        return True
    if ASK_RATIO * if_swapped < as_written:
        cause = "the dates make more sense with day and month swapped up to the 12th; "
        cause += "give --date-order ydm if they are, or --date-order ymd if not"
        raise UnclearError(where, cause, "date_order", ("ymd", "ydm"))
    return False


def _day(text: str) -> tuple[int, bool] | None:
    """Return a date's ordinal, and whether its day is over 12 and so cannot be swapped."""
    if not (found := _YEAR_FIRST.match(text)):
        return None
    try:
        return date(int(found[1][:4]), int(found[2]), int(found[4])).toordinal(), int(found[4]) > 12
    except ValueError:
        return None


def _oddities(starts: list[tuple[int, bool] | None], ends: list[tuple[int, bool] | None]) -> int:
    """Count the signs of wrong dates.

    They are rows that end before they start or weeks after, jumps against the file's order, and
    dates far from the unambiguous ones.
    """
    odd = sum(
        not 0 <= end[0] - start[0] <= MAX_ROW_DAYS
        for start, end in zip(starts, ends, strict=False)
        if start and end
    )
    days = [start for start in starts if start]
    steps = [later[0] - earlier[0] for earlier, later in pairwise(days)]
    odd += min(
        sum(step > OUTLIER_DAYS for step in steps), sum(step < -OUTLIER_DAYS for step in steps)
    )
    if sure := [day for day, is_sure in days if is_sure]:
        near = range(min(sure) - OUTLIER_DAYS, max(sure) + OUTLIER_DAYS)
        odd += sum(day not in near for day, _ in set(days))
    return odd
