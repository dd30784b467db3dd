"""A site driven through the decision function, with a clock the test moves."""

from datetime import UTC, datetime
from typing import get_args

import numpy as np

from app.backtest.visit_history import VisitHistory
from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.control.step import step
from app.model import codec
from app.model.charging.requests import ArrivalRequest
from app.model.events import Arrival, Inputs
from app.model.pricing.prices import HORIZON_SLOTS, PriceOutlook
from app.model.site.settings import LivePolicy, Site

MONDAY_S = datetime(2030, 1, 7, 8, tzinfo=UTC).timestamp()
POLICIES = list(get_args(LivePolicy))


def hourly(*prices):
    return np.repeat(prices, 12)


class Rig:
    def __init__(self, prices=(50,), *, start_s=MONDAY_S, **settings):
        """`prices` has one value a slot from the start; the last goes on for ever."""
        self.site = Site(**settings)
        self.prices = np.array(prices, float)
        self.start_s = self.now_s = start_s
        self.checkpoint, self.closed, self.usage = Checkpoint(), {}, []
        self.memory, self.doubt = VisitHistory(), {}
        self.bookings, self.polls, self.grace_s, self.keep_promises = (), {}, 0, True

    def tell(self, *events):
        first = int((self.now_s - self.start_s) // 300)
        path = self.prices[np.clip(first + np.arange(HORIZON_SLOTS), 0, len(self.prices) - 1)]
        inputs = Inputs(
            self.now_s,
            PriceOutlook(path, **self.doubt),
            events,
            self.bookings,
            self.polls,
            self.grace_s,
        )
        self.outcome = step(
            self.site, self.site.policy, self.checkpoint, inputs, keep_promises=self.keep_promises
        )
        # Through the stored form, as the service does: its arrays are read-only too.
        self.checkpoint = codec.decode(codec.encode(self.outcome.checkpoint), Checkpoint)
        self.closed |= {session.session_id: session for session in self.outcome.closed}
        self.usage += self.outcome.usage
        self.memory.learn(self.outcome.closed)
        return self

    def car(self, name, hours, kwh, kw=7.0, charger=None, **more):
        return Arrival(name, charger or name, self.now_s + hours * 3600, kwh, kw, **more)

    def arrive(self, name, hours, kwh, kw=7.0, **more):
        return self.tell(self.car(name, hours, kwh, kw, **more))[name]

    def plug(self, name, hours=None, **said):
        """As the service does it: what is not said is estimated from the sessions so far."""
        leaves_s = hours and self.now_s + hours * 3600
        said = {"session_id": name, "charger_id": name, "departure_s": leaves_s} | said
        return self.tell(self.memory.arrival(self.site, ArrivalRequest(**said), self.now_s))[name]

    def configure(self, **settings):
        self.site = Site(**(self.site.model_dump() | settings))

    def set(self, **settings):
        self.configure(**settings)
        return self.tell()

    def wait(self, seconds, *events):
        self.now_s += seconds
        return self.tell(*events)

    def tick(self, slots=1):
        for _ in range(slots):
            self.wait(300 - self.now_s % 300)
        return self

    def trace(self, name, slots):
        """The car's setpoint in each of the next slots, this one first."""
        powers = []
        for _ in range(slots):
            powers.append(self[name].power_kw)
            self.tick()
        return powers

    @property
    def power_kw(self):
        return {s.session_id: s.power_kw for s in self.setpoints.values()}

    @property
    def amps(self):
        return {s.session_id: s.current_a for s in self.setpoints.values()}

    @property
    def setpoints(self):
        return {s.session_id: s for s in readout.setpoints(self.site, self.checkpoint)}

    @property
    def queues(self):
        return {queue.group: queue for queue in readout.queues(self.checkpoint)}

    def __getitem__(self, name):
        return readout.session(self.checkpoint, name) or self.closed[name]


def charging(**settings):
    rig = Rig(policy="greedy", **settings)
    rig.arrive("a", 8, 40, 12)
    return rig


def booked_kwh(rig):
    return sum(used.cars_kwh for used in rig.usage)


def charger(name, phases=("L1", "L2", "L3"), amps=32, **more):
    wiring = {"id": name, "circuit": "main", "phases": phases, "voltage_v": 230}
    return wiring | {"max_current_a": amps} | more


def fuse(amps, name="main", **more):
    return {"id": name, "limit_a": amps, "voltage_v": 230} | more
