"""The prices to plan with."""

import numpy as np

from app.forecast.tariff import retail_prices
from app.model.prices import HORIZON_SLOTS, PriceHistory, PriceOutlook
from app.model.site import Site


def forecast_prices(site: Site, history: PriceHistory, slot: int) -> PriceOutlook:
    ahead = slice(slot - history.first_slot, slot - history.first_slot + HORIZON_SLOTS)
    actual = history.actual[ahead]
    posted = retail_prices(site, slot, np.where(np.isnan(actual), history.forecast[ahead], actual))
    unknown = np.isnan(posted)
    expected = np.where(unknown, 0 if unknown.all() else np.nanmean(posted), posted)
    return PriceOutlook(expected, expected[None], "no_prices" if unknown[0] else None)
