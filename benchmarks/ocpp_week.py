"""A blind week over OCPP, under a limit, with a tenth of the links down and one restart.

python benchmarks/ocpp_week.py CASE_DIR [DAYS] [LIMIT_KW]

CASE_DIR is as for savings.py.
"""

import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from msgspec import structs
from support.timing import row

from app.api.server import running
from app.backtest.replay import play
from app.backtest.simulate import simulate
from app.cli.options.cases import Reading
from app.cli.options.remote import connect
from app.model.site.settings import Site
from app.model.slots import SLOT_H, SLOT_S
from app.service import logs
from app.service.clock import ManualClock
from app.service.config import Config
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.ocpp.site import SimulatedStations

KEY, LOST_SHARE = "admin-key-for-benchmarks", 0.1


def main(folder: Path, days: float = 7, limit_kw: float = 20) -> None:
    logs.configure("warning")
    about = json.loads((folder / "case.json").read_text())
    files = (folder / f"{name}.csv" for name in ("sessions", "prices", "forecast"))
    case = structs.replace(Reading().case(*files, about["known_slots"], days), is_blind=True)
    settings = {"timezone": about["timezone"], "limit_kw": limit_kw, "shadows": []}
    simulated_site, clock = SimulatedSite(case), ManualClock(case.first_slot * SLOT_S)

    with tempfile.TemporaryDirectory() as data_dir, ExitStack() as service:
        config = Config(data_dir=data_dir, database_url=None, redis_url=None, admin_key=KEY)
        url = service.enter_context(running(config, clock)).url
        with (
            connect(url, KEY) as client,
            SimulatedStations(simulated_site, client, LOST_SHARE) as simulated,
        ):
            client.call("PATCH", "/site", settings)
            advance = lambda _: client.call("POST", "/clock/advance")  # noqa: E731
            is_restarted = False
            for slot in play(simulated_site, client, case.first_slot, advance, simulated):
                is_past_half = slot > (case.first_slot + case.end_slot) / 2
                if is_past_half and len(simulated_site.cars) > 3 and not is_restarted:
                    service.close()
                    service.enter_context(running(config, clock, port=int(url.rpartition(":")[2])))
                    is_restarted = True
            for station in simulated.stations:  # those that are offline still have stops to report
                station.connect(case.end_slot * SLOT_S)
            counted_kwh = client.call("GET", "/comparison")["policies"][0]["energy_kwh"]

    drawn_kwh = sum(power_kw.sum() for power_kw in simulated_site.drawn_kw) * SLOT_H
    ideal = simulate(case, Site(**settings), "lyapunov").drawn_kw
    print(f"{len(case.stays)} cars, {len(simulated.stations)} stations, restarted: {is_restarted}")
    print(f"True peak {simulated.peak_kw:.3f} kW of {limit_kw:g}")
    print(f"Counted {counted_kwh:.3f} kWh, the meters {drawn_kwh:.3f}")
    ideal_kwh = sum(power_kw.sum() for power_kw in ideal) * SLOT_H
    row("Energy delivered", drawn_kwh, "kWh", "simulate --blind", ideal_kwh)
    print(f"That is {drawn_kwh / ideal_kwh:.2%}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(float, sys.argv[2:]))
