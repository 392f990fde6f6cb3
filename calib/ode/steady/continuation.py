"""Finds the endemic state, and not the disease-free one beside it.

With infection from outside there is no disease-free state. So the search starts with a great deal
of that, and follows the steady state as it is taken away. That leads to the endemic state with the
most infection, even where the disease-free one is stable too.

Newton's steps hold every total that the flows conserve. Where one would make a compartment
negative, it is shortened to a step of the implicit Euler method.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from calib.ode.steady.residuals import Rates, Residual

# A step, in the time of the fastest rate. In a longer one, rounding would move a neutral state.
_LONGEST = 1e10
_CONSERVED = 1e-12  # A total that changes by less, relative to the flows within it.
_PHANTOMS = 30.0 ** -np.arange(9)  # In each infected state, as a share of everyone.
_ROUGHLY, _NEGLIGIBLE = 0.5, 0.2  # Relative changes of the state.
_NOBODY = 1e-11  # A share of everyone.
_MOST_ITERATIONS = 80


class Steady(NamedTuple):
    """Only the ``solved`` states have moved. ``keep`` is 0 if it is free of infection."""

    state: np.ndarray
    solved: np.ndarray
    keep: float


class _Unknowns:
    """The states that are solved for, and the totals of them that no flow changes."""

    def __init__(self, rates: Rates, initial: np.ndarray, solved: np.ndarray, keep: float) -> None:
        self.places, self.initial = np.flatnonzero(solved), initial[solved]
        self.block, self.identity = np.ix_(self.places, self.places), np.eye(self.places.size)
        size = self.initial.mean() or 1
        rates.infect(keep, 0)
        slope, jacobian = rates.linearised(
            initial + size * solved * np.linspace(1, 2, initial.size)
        )
        flows = np.column_stack([jacobian[self.block], slope[solved] / (size * solved.size)])
        scales = np.abs(flows).max(axis=0)
        flows = np.nan_to_num(flows / np.maximum(scales, 1e-3 * scales.max() + 1e-300))
        directions, changes, _ = np.linalg.svd(flows, full_matrices=False)
        totals = directions[:, changes < _CONSERVED]
        self.held = totals @ totals.T

    def linearised(self, residual: Residual, y: np.ndarray, exact: bool = False) -> Any:
        """Newton's matrix and right side, with a pull that restores the totals; and its rate."""
        slope, jacobian = residual.linearised(y, exact)
        jacobian = jacobian[self.block]
        fastest = np.abs(jacobian).max() or 1.0
        lost = self.held @ (self.initial - y[self.places])
        pull = fastest * (np.abs(lost).max() > _NOBODY * self.initial.sum())
        return fastest * self.held - jacobian, slope[self.places] + pull * lost, fastest


def _newton(
    residual: Residual, unknowns: _Unknowns, start: np.ndarray, enough: float
) -> np.ndarray | None:
    """None if the population dies out or grows without end, or if nothing is found."""
    y, length, least = start.copy(), _LONGEST, _NOBODY * unknowns.initial.sum()
    for _ in range(_MOST_ITERATIONS):
        matrix, slope, fastest = unknowns.linearised(residual, y)
        own, length = y[unknowns.places], min(30 * length, _LONGEST)
        nobody = _NOBODY * own.sum() + 1e-300
        while True:
            step = dgesv(matrix + unknowns.identity * (fastest / length), slope)[2]
            if (new := own + step).min() >= -nobody:
                break
            length = min(length / 10, length**0.5 if length > 1e6 else length)
            if not length > 1e-8:
                return None
        y[unknowns.places] = new = np.maximum(new, 0)
        if new.sum() < least:
            return None
        if length == _LONGEST and (np.abs(step) <= enough * (new + 1e3 * nobody)).all():
            return y
    return None


def _continued(
    residual: Residual, unknowns: _Unknowns, initial: np.ndarray, seeded: np.ndarray
) -> np.ndarray | None:
    """So much infection may wipe out a population, and then the search starts again with less."""
    y = None
    for share in _PHANTOMS:
        start = initial if y is None else y
        phantoms = share * (start[unknowns.places].sum() or 1) * seeded
        residual.infect(1, phantoms)
        y = _newton(residual, unknowns, start, _ROUGHLY)
        if y is not None and (np.abs(y - start) + phantoms <= _NEGLIGIBLE * y).all():
            break
    residual.infect(1, 0)
    return None if y is None else _newton(residual, unknowns, y, residual.precision)


def _present(rates: Rates, initial: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """The infected states that those who start infected, or who arrive so, can lead to."""
    rates.infect(1, 0)
    slope, jacobian = rates.linearised(~infected * (initial + (initial.mean() or 1)))
    found = infected & ((initial > 0) | (slope > 0))
    while (new := infected & ~found & (jacobian[:, found] > 0).any(axis=1)).any():
        found |= new
    return found if found.any() else infected


def grows(residual: Residual, y: np.ndarray, among: np.ndarray) -> bool:
    """Whether a small change in these states grows."""
    residual.infect(1, 0)
    block = residual.linearised(y, exact=True)[1][np.ix_(among, among)]
    return bool(block.size and np.isfinite(block).all() and residual.growth(block) > 0)


def is_one_of_many(rates: Rates, residual: Residual, steady: Steady) -> bool:
    """Whether some change that keeps the totals neither grows nor fades."""
    unknowns = _Unknowns(rates, *steady)
    residual.infect(1, 0)
    matrix, _, fastest = unknowns.linearised(residual, steady.state, exact=True)
    speeds = np.abs(np.linalg.eigvals(np.nan_to_num(matrix)))
    return bool(speeds.min() < residual.stillness * fastest)


def steady_state(
    rates: Rates, residual: Residual, initial: np.ndarray, infected: np.ndarray
) -> Steady | None:
    """For a cycle, the equilibrium of its mean ``rates`` is the first guess."""

    def is_endemic(y: np.ndarray | None) -> bool:
        return y is not None and y[present].sum() > 10 * _NOBODY * y[solved].sum()

    if not (initial >= 0).all():
        return None
    present = _present(rates, initial, infected)
    solved = rates.is_read & (present | ~infected)
    unknowns = _Unknowns(rates, initial, solved, 1)
    found = _continued(rates, unknowns, initial, present)
    if residual is not rates:
        residual.infect(1, 0)
        if found is not None and is_endemic(found):
            found = _newton(residual, unknowns, found, residual.precision)
        if not is_endemic(found):
            found = _continued(residual, unknowns, initial, present)
    if found is not None and is_endemic(found):
        return Steady(found, solved, 1)
    unknowns = _Unknowns(rates, initial, solved, 0)
    residual.infect(0, 0)
    free = _newton(residual, unknowns, initial, residual.precision)
    if free is None or grows(residual, free if found is None else found, present):
        return None
    free[infected & (free < _NOBODY * free.sum())] = 0
    return Steady(free, solved, 0)


def gradient(
    rates: Rates, residual: Residual, steady: Steady, cotangent: np.ndarray
) -> list[np.ndarray]:
    """By the initial state, the inputs and the constants, from the implicit function theorem."""
    y, solved, keep = steady
    unknowns, multipliers = _Unknowns(rates, y, solved, keep), np.zeros(y.size)
    residual.infect(keep, 0)
    matrix, _, fastest = unknowns.linearised(residual, y, exact=True)
    damping = fastest / _LONGEST
    inverse = np.linalg.inv(matrix.T + unknowns.identity * damping)
    left = cotangent[solved]  # What damping keeps back, and later steps take up.
    for _ in range(_MOST_ITERATIONS):
        multipliers[solved] += (part := inverse @ left)
        last, left = left, damping * part
        if np.abs(left - last).max() <= 1e-7 * np.abs(cotangent).max():
            break
    by_initial = cotangent.copy()
    by_initial[solved] = fastest * unknowns.held @ multipliers[solved] + left
    return [by_initial, *residual.pulled_back(y, multipliers)]
