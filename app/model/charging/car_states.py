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
    Evidence.DRAWS: "The meter shows that the car is drawing power",
    Evidence.SAYS_CHARGING: "The charger reports that it is charging",
    Evidence.NOT_OFFERED: "The car is not allowed any power",
    Evidence.OFFERED: "The car is allowed power, and there has been no reading since",
    Evidence.REFUSES: "The car is allowed power but draws none",
    Evidence.HELD_BY_CHARGER: "The charger itself has suspended charging",
    Evidence.FINISHED: "The car has stopped and appears to be full",
    Evidence.HAS_REQUEST: "The meter shows that the requested energy was delivered",
    Evidence.NOT_WOKEN: "The car still needs energy, and three attempts to wake it failed",
    Evidence.FAULT: "The charger reports a fault",
    Evidence.LOST: "The charger is offline",
    Evidence.RECOVERED: "The charger is working again",
    Evidence.LENDS: "The meter shows that the car is discharging",
    Evidence.ASKED_TO_LEND: "The car was asked to discharge, and no reading has shown it yet",
}

_ACTIVE = (CarState.NOT_KNOWN, CarState.CHARGING, CarState.WAITING, CarState.LENDING)
_STOPPED = (CarState.PAUSED, CarState.FULL, CarState.STOPPED_SHORT)
_OUT_OF_ORDER = (CarState.FAULTED, CarState.OFFLINE)

TRANSITIONS: dict[Evidence, tuple[tuple[CarState, ...], CarState]] = {
    Evidence.FAULT: (tuple(CarState), CarState.FAULTED),
    Evidence.LOST: (tuple(CarState), CarState.OFFLINE),
    Evidence.RECOVERED: (_OUT_OF_ORDER, CarState.NOT_KNOWN),
    Evidence.DRAWS: (_ACTIVE + _STOPPED, CarState.CHARGING),
    Evidence.SAYS_CHARGING: ((CarState.NOT_KNOWN,), CarState.CHARGING),
    Evidence.NO_READING: ((CarState.CHARGING, CarState.LENDING), CarState.NOT_KNOWN),
    Evidence.NOT_OFFERED: (_ACTIVE, CarState.WAITING),
    Evidence.OFFERED: ((CarState.WAITING, CarState.FULL, CarState.LENDING), CarState.NOT_KNOWN),
    Evidence.LENDS: (_ACTIVE + _STOPPED, CarState.LENDING),
    Evidence.ASKED_TO_LEND: (
        (CarState.NOT_KNOWN, CarState.CHARGING, CarState.WAITING, CarState.FULL),
        CarState.NOT_KNOWN,
    ),
    Evidence.REFUSES: ((*_ACTIVE, CarState.PAUSED), CarState.PAUSED),
    Evidence.HELD_BY_CHARGER: ((*_ACTIVE, CarState.PAUSED), CarState.PAUSED),
    Evidence.NOT_WOKEN: ((CarState.PAUSED,), CarState.STOPPED_SHORT),
    Evidence.FINISHED: (_ACTIVE + _STOPPED, CarState.FULL),
    Evidence.HAS_REQUEST: (_ACTIVE, CarState.FULL),
}
"""For each kind of evidence: the states in which it applies, and the state that it leads to."""
