"""A backtest's record of past visits, in memory. The service keeps the same in Postgres."""

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import partial

from app.control.requests import arrival_of, visit_of
from app.forecast.visits import MAX_CHARGER_VISITS, MAX_DRIVER_VISITS, MAX_SITE_VISITS, Past
from app.forecast.weekly_plan import proposed
from app.model.charging.past_sessions import Visit
from app.model.charging.requests import ArrivalRequest
from app.model.drivers.drivers import Driver
from app.model.events import Arrival
from app.model.results import Session
from app.model.site.settings import Site

CONFIRMS_AFTER_S = 14 * 86_400
"""How long after a first visit a simulated driver confirms the proposed weekly plan."""
_NO_PLAN = Driver()


class VisitHistory:
    def __init__(self, *, confirms_plans: bool = False) -> None:
        self._confirms_plans = confirms_plans
        self._first_seen_s: dict[str, float] = {}
        self._plans: dict[str | None, Driver] = {}
        self.ready_by_s: dict[str, float] = {}
        """The planned departure by session, for the cars that arrived under a weekly plan."""
        self._site = deque[Visit](maxlen=MAX_SITE_VISITS)
        self._chargers = defaultdict[str, deque[Visit]](partial(deque, maxlen=MAX_CHARGER_VISITS))
        self._drivers = defaultdict[str | None, deque[Visit]](
            partial(deque, maxlen=MAX_DRIVER_VISITS)
        )
        self._driver_of: dict[str, str | None] = {}

    def arrival(self, site: Site, request: ArrivalRequest, now_s: float) -> Arrival:
        """Turn a request into an arrival, estimating from past visits what it leaves out."""
        session_id = request.session_id or request.charger_id
        self._driver_of[session_id] = request.driver_id
        past = Past(
            self._site, self._chargers[request.charger_id], self._drivers[request.driver_id]
        )
        driver = self._driver(site, request.driver_id, now_s)
        arrival = arrival_of(site, session_id, request, driver, past, now_s)
        if driver.ready_by and request.departure_s is None and arrival.departure_s:
            self.ready_by_s[session_id] = arrival.departure_s
        return arrival

    def _driver(self, site: Site, driver_id: str | None, now_s: float) -> Driver:
        if self._confirms_plans and driver_id and driver_id not in self._plans:
            is_due = now_s >= self._first_seen_s.setdefault(driver_id, now_s) + CONFIRMS_AFTER_S
            if is_due and (plan := proposed(self._drivers[driver_id], site.zone)):
                self._plans[driver_id] = Driver(ready_by=plan)
        return self._plans.get(driver_id, _NO_PLAN)

    def learn(self, closed: Iterable[Session]) -> None:
        """Record the visits of sessions that have closed."""
        for session in closed:
            if visit := visit_of(session, self._driver_of.pop(session.session_id, None)):
                self.add(visit)

    def add(self, visit: Visit) -> None:
        self._site.append(visit)
        self._chargers[visit.charger_id].append(visit)
        if visit.driver_id is not None:
            self._drivers[visit.driver_id].append(visit)
