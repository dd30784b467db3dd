"""An arrival and a tick at a site that knows 10,000 drivers, against one that knows 30.

python benchmarks/drivers.py
"""

import itertools

from support import workplaces
from support.rig import Rig, fresh
from support.timing import best_s, row

from app.model.charging.past_sessions import Stay
from app.model.charging.requests import ArrivalRequest
from app.model.site.settings import Site
from app.service.actions.charging import sessions
from app.service.actions.drivers import drivers
from app.service.actions.site import sites
from app.service.write_path import lock_site

CARS, VISITS = 50, 20


def measure(rig: Rig, count: int) -> tuple[float, float, float]:
    service, site_id, now_s = rig.service, f"with-{count}", rig.clock()
    sites.create(service, site_id, Site(shadows=()))
    for days in range(1, VISITS + 1):
        times_s = [now_s - days * 86_400 + n / 10 for n in range(count)]
        stays = [
            Stay("", f"bay-{n % CARS}", at_s, at_s + 8 * 3600, 15, 11, driver_id=f"d{n}")
            for n, at_s in enumerate(times_s)
        ]
        drivers.import_history(service, site_id, stays)
    rig.sql("ANALYZE")
    bays = itertools.cycle(range(CARS))

    def arrive() -> None:
        request = ArrivalRequest(charger_id=f"bay-{(bay := next(bays))}", driver_id=f"d{bay}")
        sessions.arrive(service, site_id, request)

    def tick() -> None:
        with lock_site(service, site_id) as locked:
            locked.decide("tick")

    best_s(arrive, CARS)
    size = rig.sql("SELECT length(checkpoint) FROM sites WHERE id = :site", site=site_id)
    return 1000 * best_s(arrive, 20), 1000 * best_s(tick, 20), size / 1000


def main() -> None:
    with fresh(workplaces.START_S) as rig:
        few, many = measure(rig, 30), measure(rig, 10_000)
    works = ("An arrival", "ms"), ("A tick", "ms"), ("The checkpoint", "kB")
    for (work, unit), value, base in zip(works, many, few, strict=True):
        row(f"{work}, 10,000 drivers", value, unit, "30 drivers", base)


if __name__ == "__main__":
    main()
