"""The states of a car on its connector, and the evidence that moves it between them.

Checkpoints hold the numbers: add, never renumber.
"""

from enum import IntEnum


class CarState(IntEnum):
    NOT_KNOWN = 0
    CHARGING = 1
    WAITING = 2
    PAUSED = 3
    FULL = 4
    STOPPED_SHORT = 5
    FAULTED = 6
    OFFLINE = 7
    LENDING = 8


class LendingStop(IntEnum):
    """Why a car is no longer asked to lend."""

    NONE = 0
    REFUSED = 1
    EXCEEDED = 2


class Evidence(IntEnum):
    NO_READING = 0
    DRAWS = 1
    SAYS_CHARGING = 2
    NOT_OFFERED = 3
    OFFERED = 4
    REFUSES = 5
    HELD_BY_CHARGER = 6
    FINISHED = 7
    HAS_REQUEST = 8
    NOT_WOKEN = 9
    FAULT = 10
    LOST = 11
    RECOVERED = 12
    LENDS = 13
    ASKED_TO_LEND = 14


EVIDENCE_TEXT = {
    Evidence.NO_READING: "No recent reading",
    Evidence.DRAWS: "Its meter shows power",
    Evidence.SAYS_CHARGING: "The charger says that it charges",
    Evidence.NOT_OFFERED: "It is offered nothing",
    Evidence.OFFERED: "It is offered power, and no reading has come since",
    Evidence.REFUSES: "It takes nothing of its offer",
    Evidence.HELD_BY_CHARGER: "The charger holds back what we offer",
    Evidence.FINISHED: "It stopped with signs of being full",
    Evidence.HAS_REQUEST: "Its meter shows all that it asked for",
    Evidence.NOT_WOKEN: "It still lacks energy after three tries to wake it",
    Evidence.FAULT: "The charger reports a fault",
    Evidence.LOST: "The charger is out of touch",
    Evidence.RECOVERED: "The charger is back",
    Evidence.LENDS: "Its meter shows energy coming out",
    Evidence.ASKED_TO_LEND: "It is asked to lend, and no reading has shown that yet",
}

_ACTIVE = (CarState.NOT_KNOWN, CarState.CHARGING, CarState.WAITING, CarState.LENDING)
_AT_REST = (CarState.PAUSED, CarState.FULL, CarState.STOPPED_SHORT)
_OUT_OF_ORDER = (CarState.FAULTED, CarState.OFFLINE)

TRANSITIONS: dict[Evidence, tuple[tuple[CarState, ...], CarState]] = {
    Evidence.FAULT: (tuple(CarState), CarState.FAULTED),
    Evidence.LOST: (tuple(CarState), CarState.OFFLINE),
    Evidence.RECOVERED: (_OUT_OF_ORDER, CarState.NOT_KNOWN),
    Evidence.DRAWS: (_ACTIVE + _AT_REST, CarState.CHARGING),
    Evidence.SAYS_CHARGING: ((CarState.NOT_KNOWN,), CarState.CHARGING),
    Evidence.NO_READING: ((CarState.CHARGING, CarState.LENDING), CarState.NOT_KNOWN),
    Evidence.NOT_OFFERED: (_ACTIVE, CarState.WAITING),
    Evidence.OFFERED: ((CarState.WAITING, CarState.FULL, CarState.LENDING), CarState.NOT_KNOWN),
    Evidence.LENDS: (_ACTIVE + _AT_REST, CarState.LENDING),
    Evidence.ASKED_TO_LEND: (
        (CarState.NOT_KNOWN, CarState.CHARGING, CarState.WAITING, CarState.FULL),
        CarState.NOT_KNOWN,
    ),
    Evidence.REFUSES: ((*_ACTIVE, CarState.PAUSED), CarState.PAUSED),
    Evidence.HELD_BY_CHARGER: ((*_ACTIVE, CarState.PAUSED), CarState.PAUSED),
    Evidence.NOT_WOKEN: ((CarState.PAUSED,), CarState.STOPPED_SHORT),
    Evidence.FINISHED: (_ACTIVE + _AT_REST, CarState.FULL),
    Evidence.HAS_REQUEST: (_ACTIVE, CarState.FULL),
}
"""For each kind of evidence: the states in which it counts, and the state that it leads to."""
