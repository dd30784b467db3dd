"""One large site under its limit: a live tick, its growth with the cars, and `mpc` beside it.

python benchmarks/big_site.py [CARS]
"""

import resource
import statistics
import sys

from msgspec.structs import replace
from support import workplaces
from support.rig import Rig, fresh
from support.timing import best_s, row

from app.control.state.checkpoint import Checkpoint
from app.control.step import step
from app.forecast.prices import forecast_prices
from app.model.codec import decode
from app.model.events import BatteryReading, Inputs
from app.model.pricing.prices import HISTORY_SLOTS, HORIZON_SLOTS
from app.model.site.battery import Battery
from app.model.slots import slot_of
from app.store.postgres.queries.pricing import prices
from app.store.postgres.queries.site import sites

SITE = "default"
TICKS = 5


def tick_s_mb(rig: Rig, cars: int) -> tuple[float, float]:
    # With a shadow, the tick writes the journal too. That of `mpc` would be what filled memory.
    workplaces.add(rig, SITE, cars, shadows=["greedy"], solve_time_limit_s=20)
    with rig.serve("ticker") as ticker:
        times_s = []
        for _ in range(TICKS):
            workplaces.poll_all(rig, [SITE], cars)
            times_s.append(rig.ticks_s())
            rig.shadows_s()
        workplaces.check_binds(rig, SITE)
        return statistics.median(times_s), ticker.peak_mb


def decision_s(rig: Rig, policy: str, repeats: int, *, has_battery: bool = False) -> float:
    now_s = rig.clock.next_slot_s
    slot = slot_of(now_s)
    with rig.service.db.begin() as conn:
        stored = sites.read(conn, SITE)
        history = prices.load(conn, SITE, slot - HISTORY_SLOTS, slot + HORIZON_SLOTS)
    assert stored
    site, checkpoint = stored.site, decode(stored.checkpoint, Checkpoint)
    inputs = Inputs(now_s, forecast_prices(site, history, slot), grace_s=rig.service.clock.grace_s)
    if has_battery:
        kw = site.limit_kw / 4
        battery = Battery(id="b", capacity_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
        site = site.model_copy(update={"batteries": (battery,)})
        inputs = replace(inputs, events=(BatteryReading("b", now_s, kw, 0),))

    def decide() -> None:
        if degraded := step(site, policy, checkpoint, inputs).checkpoint.degraded:
            print(f"`{policy}` was degraded: {', '.join(degraded)}")

    return best_s(decide, repeats)


def main(cars: int = 10_000) -> None:
    with fresh(workplaces.START_S) as rig:
        small = tick_s_mb(rig, cars // 10)
        small_s = decision_s(rig, "lyapunov", 3)
    with fresh(workplaces.START_S) as rig:
        large = tick_s_mb(rig, cars)
        for unit, value, base in zip(("s", "MB"), large, small, strict=True):
            row(f"A live tick, {cars:,} cars", value, unit, f"{cars // 10:,} cars", base)
        own_s = decision_s(rig, "lyapunov", 3)
        row("Its decision alone", own_s, "s", f"{cars // 10:,} cars", small_s)
        with_battery_s = decision_s(rig, "lyapunov", 3, has_battery=True)
        row("The same with a battery", with_battery_s, "s", "without", own_s)
        row("`mpc`'s decision", decision_s(rig, "mpc", 1), "s", "`lyapunov`", own_s)
        mpc_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        row("`mpc`'s decision", mpc_mb, "MB", "the live tick", large[1])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
