"""The weekly plan that a driver's own visits suggest."""

from collections.abc import Sequence
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from app.model.charging.past_sessions import Visit
from app.model.drivers.drivers import WEEKDAYS, ReadyBy

MIN_STAY_H = 4
"""A shorter visit is a quick stop, which a weekly plan cannot foresee."""
MIN_VISITS = 3
EARLY_LEVEL = 0.15
"""The driver has left before the proposed time on this share of their visits."""


def proposed(visits: Sequence[Visit], zone: ZoneInfo) -> tuple[ReadyBy, ...]:
    """Return a time for weekdays and one for weekends, or nothing while there are few visits."""
    stays = [visit for visit in visits if visit.stay_h >= MIN_STAY_H]
    if len(stays) < MIN_VISITS:
        return ()
    left = [datetime.fromtimestamp(v.arrival_s + 3600 * v.stay_h, zone) for v in stays]
    plan = []
    for weekdays in (WEEKDAYS[:5], WEEKDAYS[5:]):
        own = [moment for moment in left if WEEKDAYS[moment.weekday()] in weekdays]
        minutes = [60 * m.hour + m.minute for m in (own if len(own) >= MIN_VISITS else left)]
        early = int(np.quantile(minutes, EARLY_LEVEL)) // 15 * 15
        plan.append(ReadyBy(weekdays=weekdays, time=time(*divmod(early, 60))))
    return (ReadyBy(time=plan[0].time),) if plan[0].time == plan[1].time else tuple(plan)
