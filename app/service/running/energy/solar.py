"""Fetches each site's solar forecast about once an hour."""

import random
from collections.abc import Mapping
from functools import partial

import numpy as np

from app.feeds.solar import fetch
from app.model.energy.solar import SolarFeed
from app.model.slots import DAY_SLOTS, SLOT_H, slot_of
from app.service.actions.energy import solar
from app.service.context import Service
from app.service.running.jobs import Kind, Lease
from app.store.postgres.queries.pricing.feeds import SOLAR_KIND

EVERY_S, JITTER_S = 3600, 600
"""Forecast.Solar asks that calls be spread out."""
RETRIES_S = (300, 900, 1800, 3600)
"""The waits after failures. They are long, since each try spends a request for each plane."""


def kinds(bases: Mapping[str, str]) -> dict[str, Kind]:
    return {SOLAR_KIND: Kind(partial(refresh, bases=bases), "feeds", RETRIES_S)}


def refresh(service: Service, lease: Lease, bases: Mapping[str, str]) -> float:
    feed, now_s = SolarFeed.model_validate_json(lease.job.settings), service.now_s()
    solar_kw = fetch(feed, lease.job.secret, bases, slot_of(now_s))
    solar.post(service, lease.job, slot_of(now_s), solar_kw)
    lease.succeeded(now_s, next_day_kwh=round(float(np.nansum(solar_kw[:DAY_SLOTS])) * SLOT_H, 1))
    return EVERY_S + random.uniform(0, JITTER_S)
