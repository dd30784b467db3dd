"""`POST /arrivals` at a site under its limit, one after another, while its shadows follow.

python benchmarks/arrivals.py [ARRIVALS]
"""

import sys
from contextlib import ExitStack
from itertools import cycle, islice

import numpy as np
from support import workplaces
from support.rig import fresh
from support.timing import row

from app.model.slots import iso
from app.service.running.ticker import follow_up

SITE = "default"


def times_ms(cars: int, count: int, roles: tuple[str, ...]) -> list[float]:
    """Each arrival ends the session on its charger, so the site keeps its size."""
    with fresh(workplaces.START_S) as rig, ExitStack() as stack:
        workplaces.add(rig, SITE, cars)
        follow_up(rig.service, wait=True)
        workplaces.poll_all(rig, [SITE], cars)
        servers = [stack.enter_context(rig.serve(role)) for role in roles]
        client = stack.enter_context(servers[0].client())
        bodies = [
            {"charger_id": car.charger_id, "departure": iso(car.departure_s)}
            | {"energy_kwh": car.energy_kwh, "max_power_kw": car.max_power_kw}
            for car in workplaces.cars(cars, seed=1)
        ]
        return [client.call_ms("/arrivals", body) for body in islice(cycle(bodies), count)]


def main(count: int = 400) -> None:
    for name, roles in (("one process", ("both",)), ("API and ticker apart", ("api", "ticker"))):
        large, small = (np.percentile(times_ms(cars, count, roles), (50, 99)) for cars in (200, 5))
        for figure, value, base in zip(("median", "p99"), large, small, strict=True):
            row(f"An arrival among 200 cars, {name}: {figure}", value, "ms", "5 cars", base)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
