"""When simulated stations report their power."""

import pytest

from app.backtest.replay import play
from app.client import Client
from app.model.charging.past_sessions import Stay
from app.simulation.by_slot import generated
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.ocpp.site import SimulatedStations
from app.simulation.ocpp.station import Station
from tests.conftest import ADMIN_KEY, START_S


def test_stations_report_their_power_after_they_have_their_new_limits(site, monkeypatch):
    """An earlier reading of 0 kW would be taken for a car that refuses its offer."""
    stays = [Stay(f"s{n}", f"c{n}", START_S, START_S + 600, 10, 7) for n in range(2)]
    case = generated.Case.build(stays, generated.workplace_prices(START_S, 1, 0)[0])
    simulated_site, client, reported_kw = SimulatedSite(case), Client(site.client, ADMIN_KEY), []

    def report(station, now_s):
        reported_kw.append([station.power_kw(each, now_s) for each in station.charges.values()])

    monkeypatch.setattr(Station, "report", report)
    with SimulatedStations(simulated_site, client) as stations:
        next(play(simulated_site, client, case.first_slot, lambda _: site.advance(), stations))
    assert reported_kw == [pytest.approx([7, 7], abs=0.1)]
