"""The currents that a charger puts on the supply lines above it, with their phase angles.

Loads between different pairs of lines are out of phase, so on a shared line they add up to less
than their sum: 1.73 A for two of 1 A. That line's limit is a circle in the complex plane. To keep
it linear, it is approximated by a few sides of a polygon.
"""

import cmath
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from app.model.arrays import Floats
from app.model.site.settings import Site
from app.model.site.wiring import PHASES, Charger, Circuit, watts_per_amp

Phasors: TypeAlias = np.ndarray[Any, np.dtype[np.complex128]]

SIDE_ANGLE_RAD = math.radians(15)
"""The angle that one side of the polygon spans. It gives up at most 0.9% of a limit."""
_VOLTAGES: Phasors = np.exp(-2j * np.pi / 3 * np.arange(3))
_DELTA_WYE = (np.eye(3) - np.roll(np.eye(3), -1, axis=1)) / math.sqrt(3)
"""Each line of the primary carries the difference of two currents of the secondary."""


class Currents(NamedTuple):
    amps: Phasors
    """Supply lines × the charger's phases: the current for each amp offered."""
    is_angle_known: bool


def at_charger(site: Site, charger: Charger) -> Currents:
    """Return the charger's currents on the circuit that it is connected to."""
    lines = [PHASES.index(phase) for phase in charger.phases]
    amps: Phasors = np.zeros((3, 3), complex)
    if charger.phase_count == len(lines):
        amps[lines, range(len(lines))] = _VOLTAGES[lines]
        # With no neutral, a one-phase car could be between any two of the three lines.
        return Currents(amps, is_angle_known=charger.neutral)
    first, second = lines
    current = (_VOLTAGES[first] - _VOLTAGES[second]) / math.sqrt(3)
    amps[lines, 0] = current, -current
    return Currents(amps, is_angle_known=len(site.phases_of(charger.circuit)) == 3)


def on_parent(site: Site, circuit: Circuit, currents: Currents) -> Currents:
    """Convert a circuit's currents to those on its parent, through any transformer."""
    if circuit.transformer is None:
        return currents
    amps = currents.amps * turns_ratio(site, circuit)
    if circuit.transformer == "delta-wye":
        # Rotate back, so that a balanced load is in phase with its line's voltage again.
        amps = _DELTA_WYE @ amps * cmath.exp(1j * math.pi / 6)
    return currents._replace(amps=amps)


def turns_ratio(site: Site, circuit: Circuit) -> float:
    """Return the parent's amps for each amp on the circuit, under a balanced load."""
    parent = site.circuit(circuit.parent)
    if not (circuit.transformer and circuit.voltage_v and parent and parent.voltage_v):
        return 1
    own = watts_per_amp(circuit.voltage_v, 3, neutral=circuit.neutral)
    return own / watts_per_amp(parent.voltage_v, 3, neutral=parent.neutral)


def in_phase(currents: Currents) -> Floats:
    """Return the part of each current that is in phase with its line's voltage.

    That part adds to other loads on the line. The shape is that of `Currents.amps`.
    """
    if not currents.is_angle_known:
        return np.abs(currents.amps)
    return np.maximum((currents.amps / _VOLTAGES[:, None]).real, 0).round(12)


def sides(line: int, loads: list[Currents]) -> Floats:
    """Return the amps that count against each side of a line's limit polygon.

    The shape is sides × loads × the charger's phases.
    """
    amps = np.array([load.amps[line] for load in loads]).reshape(-1, 3) / _VOLTAGES[line]
    size: Floats = np.abs(amps)
    angle = np.angle(amps)
    has_angle = (size > 1e-9) & np.array([load.is_angle_known for load in loads], bool)[:, None]
    angles = angle[has_angle]
    if not len(angles) or np.ptp(angles) < 1e-6:
        return np.round(size[None], 12)
    count = math.ceil(np.ptp(angles) / SIDE_ANGLE_RAD - 1e-6)
    width = np.ptp(angles) / count
    middles = angles.min() + width * (np.arange(count) + 0.5)
    along = size * np.cos(angle - middles[:, None, None]) / math.cos(width / 2)
    # A current that would cancel others counts as zero, since its car may stop at any time.
    counted: Floats = np.where(has_angle, np.maximum(along, 0), size)
    return np.round(counted, 12)
