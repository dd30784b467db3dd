"""A site's solar feed: setting it, removing it, and posting what it has fetched."""

import numpy as np

from app.model.arrays import Floats
from app.model.energy.solar import SolarFeed
from app.model.events import BuildingForecast
from app.service.actions.energy.building_forecasts import KEPT_SLOTS
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.jobs import Job
from app.store.postgres.queries.pricing.feeds import SOLAR_KIND


def feed_of(service: Service, site_id: str) -> Job | None:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return next(iter(jobs.of_site(conn, site_id, SOLAR_KIND)), None)


def put_feed(
    service: Service, site_id: str, feed: SolarFeed, token: str | None, *, keeps_token: bool
) -> None:
    """Set the solar feed. With `keeps_token`, the stored token stays if the publisher does."""
    settings = feed.model_dump_json()
    with lock_site(service, site_id) as locked:
        for old in jobs.of_site(locked.conn, site_id, SOLAR_KIND):
            if keeps_token and SolarFeed.model_validate_json(old.settings).kind == feed.kind:
                token = old.secret
            if old.settings != settings:
                _withdraw(locked)
        jobs.put(locked.conn, site_id, SOLAR_KIND, SOLAR_KIND, settings, token, due_s=locked.now_s)


def remove_feed(service: Service, site_id: str) -> None:
    with lock_site(service, site_id) as locked:
        if jobs.remove(locked.conn, site_id, SOLAR_KIND, SOLAR_KIND):
            _withdraw(locked)


def post(service: Service, job: Job, first_slot: int, solar_kw: Floats) -> None:
    """Give the site a fetched forecast, unless its feed has changed during the fetch."""
    with lock_site(service, job.site_id) as locked:
        stored = jobs.of_site(locked.conn, job.site_id, SOLAR_KIND)
        if any(each.settings == job.settings for each in stored):
            load_kw, padded_kw = np.full(KEPT_SLOTS, np.nan), np.full(KEPT_SLOTS, np.nan)
            padded_kw[: len(solar_kw)] = solar_kw
            locked.decide("forecast", BuildingForecast(None, first_slot, load_kw, padded_kw))


def _withdraw(locked: LockedSite) -> None:
    """Drop the solar forecast that the site has."""
    unknown_kw = np.full(KEPT_SLOTS, np.nan)
    event = BuildingForecast(None, locked.slot, unknown_kw, unknown_kw, withdraws_solar=True)
    locked.decide("forecast", event)
