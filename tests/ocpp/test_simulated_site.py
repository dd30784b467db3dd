"""Simulated stations against real processes, with lost connections and a kill."""

import signal
import subprocess
import sys

import pytest
from msgspec import structs

from app.backtest.replay import play
from app.client import Client
from app.model.charging.past_sessions import Stay
from app.simulation.by_slot import generated
from app.simulation.by_slot.car import Car, Quirks
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.ocpp.site import SimulatedStations, add_station, connector_for
from tests.conftest import ADMIN_KEY, START_S, stopped
from tests.faults.rig import Cluster, until


def test_a_blind_morning_with_lost_connections_holds_the_limit_and_counts_every_kwh(site):
    stays = [
        Stay(f"s{n}", f"c{n % 6}", START_S + 600 * n, START_S + 600 * n + 3000, 3, 7)
        for n in range(12)
    ]
    case = generated.Case.build(stays, generated.workplace_prices(START_S, 1, 0)[0])
    simulated_site, client = (
        SimulatedSite(structs.replace(case, is_blind=True)),
        Client(site.client, ADMIN_KEY),
    )
    site.configure(limit_kw=12)
    with SimulatedStations(simulated_site, client, lost_share=0.3) as simulated:
        list(play(simulated_site, client, case.first_slot, lambda _: site.advance(), simulated))
        for station in simulated.stations:
            station.connect(case.end_slot * 300)
    drawn_kwh = sum(power_kw.sum() for power_kw in simulated_site.drawn_kw) / 12
    assert 11 < simulated.peak_kw <= 12 + 1e-6 and drawn_kwh > 18
    assert site.compare()["live"]["energy_kwh"] == pytest.approx(drawn_kwh, rel=1e-3)


@pytest.mark.parametrize("number", [0, 1])
def test_after_a_kill_the_session_carries_on_in_another_process(stores, number):
    with Cluster(stores) as cluster:
        first, second = cluster.start("api"), cluster.start("both")
        second.configure(limit_kw=6.9)
        station = add_station(Client(first.client, ADMIN_KEY), "s", number, connector_for(11), 1)
        car = Car(Stay("card", "", START_S, START_S + 9000, 20, 11), None, Quirks())
        station.connect(START_S)
        station.plug_in(1, car, START_S)
        until(lambda: station.offer_kw(station.charges[1], START_S) == pytest.approx(6.9))
        first.kill()
        cluster.now.value += 1800
        car.charge(station.offer_kw(station.charges[1], START_S + 1700), START_S, 1800)
        ports = (str(process.client.base_url.port) for process in (first, second))
        station.credentials["url"] = station.credentials["url"].replace(*ports)
        station.connect(cluster.now.value)
        station.unplug(1, cluster.now.value)
        station.disconnect()
        [session] = second.get("/sessions", state="all")["sessions"]
        assert (session["closed_by"], session["delivered_kwh"]) == (
            "departure",
            pytest.approx(3.45),
        )


def test_power_is_still_handed_on_while_redis_is_down(site, stores):
    site.configure(limit_kw=13.8)
    first, second = site.online("a"), site.online("b")
    first.start()
    first.gets(13.8)
    with stopped(stores.valkey):
        second.start()
        second.gets(6.9)
        assert first.limit_kw() == pytest.approx(6.9)
    site.tick(first, second)


@pytest.mark.parametrize(
    ("circuits", "power_kw"),
    [
        ([], 11.04),
        ([{"id": "main", "limit_a": 32, "voltage_v": 230}], 11.04),
        ([{"id": "main", "limit_a": 32, "voltage_v": 120, "phases": ["L1", "L2"]}], 3.84),
    ],
)
def test_the_command_attaches_chargers_and_takes_them_away(site, circuits, power_kw):
    before = site.configure(circuits=circuits)
    arguments = ["chargers", "--url", str(site.client.base_url), "--key", ADMIN_KEY]
    with subprocess.Popen([sys.executable, "-m", "app", *arguments]) as process:
        try:
            until(lambda: [car["power_kw"] for car in site.cars()] == [power_kw] * 2)
        finally:
            process.send_signal(signal.SIGTERM)
    assert (process.returncode, site.get("/stations")["stations"]) == (0, [])
    assert site.get("/site") == before
