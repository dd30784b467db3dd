from pytest import approx

from app.service.reports import metrics
from app.service.running import ticker
from app.service.running.history import lifetime


def test_a_scrape_prices_only_what_upkeep_has_not(api, monkeypatch):
    api.post("/sites", {"id": 'a"\\b'}, status=201)
    api.arrive("a", charge_now=True)
    api.advance()
    ticker.price_lifetimes(api.service)
    priced, refresh = [], lifetime.refresh
    monkeypatch.setattr(lifetime, "refresh", lambda *args: priced.append(1) or refresh(*args))
    assert api.metric("energy_kwh", site="default", run="live") == [approx(1)]
    assert (api.metric("sessions", site='a"\\b'), priced) == ([0], [])

    api.advance()
    monkeypatch.setattr(metrics, "PRICING_S", 0)
    assert len(api.metric("energy_kwh", run="live")) == 2
    assert priced == [1]
