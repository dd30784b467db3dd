"""Measures how well a controller did, from the true currents alone."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from app.model.arrays import Bools, Floats
from app.simulation.by_second.site import Truth

OVERLOAD_SHARE = 1.05
LONGEST_CUT_S = 5
LONGEST_START_S = 25
STEADY_FROM_S = 600
"""By this time a steady scenario has all its cars charging."""


def is_overloaded(truth: Truth) -> Bools:
    """Return the seconds and phases in which cars draw through an overloaded fuse."""
    return (truth.load_a > OVERLOAD_SHARE * truth.scenario.fuse_a) & (truth.cars_a > 0)


def caused_share(truth: Truth) -> float:
    """Return the highest load that the controller is responsible for, as a share of the fuse.

    A rise of the building is left out for as long as it takes to read it and for a car to follow
    the cut. So is one that comes while a car is still following a raise that was safe when sent.
    """
    building_a, meter = truth.scenario.building_a, truth.scenario.meter
    reaction_s = meter.every_s + meter.delay_s + LONGEST_CUT_S + 1
    is_rising = np.diff(truth.cars_a, axis=0, prepend=0) > 0
    has_risen = _recent(is_rising.astype(float), reaction_s).max(axis=2) > 0
    lowest_a = np.where(
        has_risen,
        _recent(building_a, 2 * reaction_s + LONGEST_START_S).min(axis=2),
        _recent(building_a, reaction_s).min(axis=2),
    )
    load_a = (truth.cars_a + lowest_a) * (truth.cars_a > 0)
    return float(load_a.max() / truth.scenario.fuse_a)


def _recent(values: Floats, seconds: int) -> Floats:
    """Return seconds × phases × the values of the last so many seconds."""
    padded = np.pad(values, ((seconds, 0), (0, 0)), mode="edge")
    return sliding_window_view(padded, seconds + 1, axis=0)


def cut_delays_s(truth: Truth) -> list[int]:
    """Return, for each overload, how long the limits in force would have let it last."""
    building_a, fuse_a = truth.scenario.building_a, truth.scenario.fuse_a
    lasting_a = np.minimum(truth.allowed_a, truth.cars_a)
    is_uncut = ((building_a + lasting_a > OVERLOAD_SHARE * fuse_a) & (lasting_a > 0)).any(axis=1)
    edges = np.flatnonzero(np.diff(is_uncut, prepend=False, append=False))
    return list((edges[1::2] - edges[::2]).tolist())


def used_share(truth: Truth) -> float:
    """Return the share of the true headroom that the cars used, on the fullest phase."""
    steady = slice(STEADY_FROM_S, None)
    headroom_a = truth.scenario.fuse_a - truth.scenario.building_a[steady].mean(axis=0)
    could_a = np.minimum(headroom_a, truth.wanted_a[steady].mean(axis=0))
    is_limiting = could_a == headroom_a
    phases = is_limiting if is_limiting.any() else could_a > 0
    return float((truth.cars_a[steady].mean(axis=0)[phases] / could_a[phases]).max())


def changes_per_minute(truth: Truth) -> Floats:
    """Return how often each car's limit changed, once the site was steady."""
    limits_a = truth.limits_a[STEADY_FROM_S:]
    changes: Floats = (np.abs(np.diff(limits_a, axis=0)) > 0).sum(axis=0) / (len(limits_a) / 60)
    return changes


def pauses(truth: Truth) -> int:
    """Return how often any car was stopped."""
    return int(((truth.limits_a[:-1] > 0) & (truth.limits_a[1:] == 0)).sum())
