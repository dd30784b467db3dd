"""A backtest's past visits. The service keeps the same in Postgres."""

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import partial

from app.control.requests import arrival_of, visit_of
from app.forecast.visits import OF_CHARGER, OF_DRIVER, OF_SITE, Past
from app.model.events import Arrival
from app.model.history import Visit
from app.model.requests import ArrivalRequest
from app.model.results import Session
from app.model.site import Driver, Site


class Memory:
    def __init__(self) -> None:
        self._site = deque[Visit](maxlen=OF_SITE)
        self._chargers = defaultdict[str, deque[Visit]](partial(deque, maxlen=OF_CHARGER))
        self._drivers = defaultdict[str | None, deque[Visit]](partial(deque, maxlen=OF_DRIVER))
        self._driver_of: dict[str, str | None] = {}

    def arrival(self, site: Site, request: ArrivalRequest, now_s: float) -> Arrival:
        session_id = request.session_id or request.charger_id
        self._driver_of[session_id] = request.driver_id
        past = Past(
            self._site, self._chargers[request.charger_id], self._drivers[request.driver_id]
        )
        return arrival_of(site, session_id, request, Driver(), past, now_s)

    def learn(self, closed: Iterable[Session]) -> None:
        for session in closed:
            if visit := visit_of(session, self._driver_of.pop(session.session_id, None)):
                self.add(visit)

    def add(self, visit: Visit) -> None:
        self._site.append(visit)
        self._chargers[visit.charger_id].append(visit)
        if visit.driver_id is not None:
            self._drivers[visit.driver_id].append(visit)
