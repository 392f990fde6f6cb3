"""A Markov chain as a value, and the task that advances it.

Where a run of iterations is cut, and which process runs it, makes no difference to the draws.
"""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from calib.compiler.routine import EXCLUSIVE
from calib.inference.mcmc.walker import Position, Walker
from calib.inference.reparam.coordinates import Coordinates
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density, DensityOptions, LogDensity

_TRAIL = 6  # The most points that warm-up learns from in one trajectory.


@dataclass(frozen=True)
class Chain:
    """``state`` is the step method's own, as plain data. Without one, it starts afresh from
    ``rng`` and ``step_size``.

    ``z`` and ``history``, the past draws that DEMetropolisZ jumps by, are in a phase's coordinates.
    """

    z: np.ndarray
    rng: np.random.Generator
    step_size: float | None = None
    history: np.ndarray | None = None
    state: Any = None
    iteration: int = 0


class Transition(Protocol):
    """A step method at work on one chain, which stands where its `Walker` does."""

    def step(self) -> dict[str, Any]:
        """Moves the walker, and returns statistics."""

    @property
    def visits(self) -> np.ndarray | None:
        """In warm-up, the walker's rows along the last trajectory, if it has gradients."""

    def saved(self, chain: Chain) -> Chain:
        """With the state, step size and history from which to go on."""


class Mover(Protocol):
    """A step method's settings."""

    @property
    def uses_gradient(self) -> bool: ...

    def _transition(self, chain: Chain, walker: Walker, phase: "Phase") -> Transition: ...


class Phase(NamedTuple):
    """What stays the same through a window of warm-up, or through sampling."""

    sampler: Mover
    coordinates: Coordinates
    settings: DensityOptions
    tuning: bool
    thinning: int = 1


@dataclass
class Segment:
    """Columns by name: ``point``, ``lp``, in warm-up ``excess``, and the step's statistics."""

    columns: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    visited: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # Point, gradient.
    counts: Counter[str] = field(default_factory=Counter)
    failure: np.ndarray | None = None  # The solver's report on the last solve that failed.

    def __len__(self) -> int:
        return len(self.columns["point"])

    def extend(self, more: "Segment") -> None:
        for name, values in more.columns.items():
            self.columns[name] += values
        self.visited += more.visited
        self.counts += more.counts
        self.failure = self.failure if more.failure is None else more.failure


def advance(
    chain: Chain, density: Broadcast[Any], phase: Phase, iterations: int, seconds: float
) -> tuple[Chain, Segment]:
    """Run for this many iterations, or until about this many seconds have passed."""
    with EXCLUSIVE, np.errstate(all="ignore"):
        return _advance(chain, density.value, phase, iterations, time.monotonic() + seconds)


def _advance(
    chain: Chain, density: LogDensity, phase: Phase, iterations: int, deadline: float
) -> tuple[Chain, Segment]:
    walker = Walker(density, phase.coordinates, phase.settings, phase.sampler.uses_gradient)
    walker.start_at(chain.z)
    transition = phase.sampler._transition(chain, walker, phase)
    draws, at, iteration = Segment(), walker.at, chain.iteration
    while iteration < chain.iteration + iterations:
        statistics, iteration = transition.step(), iteration + 1
        if phase.tuning and transition.visits is not None:
            draws.visited += _trail(transition.visits, walker)
        draws.counts["iterations"] += 1
        draws.counts["diverging"] += int(statistics.get("diverging", 0))
        is_beyond = at.excess.size and at.excess.max() > 0
        if iteration % phase.thinning == 0 and (phase.tuning or not is_beyond):
            row = statistics | {"point": at.point.copy(), "lp": float(at.lp[0])}
            if phase.tuning:
                row["excess"] = at.excess.copy()
            for name, value in row.items():
                draws.columns[name].append(value)
        if time.monotonic() > deadline:
            break
    draws.counts += walker.counts
    draws.failure = walker.failure
    return transition.saved(replace(chain, z=at.z.copy(), iteration=iteration)), draws


def _trail(rows: np.ndarray, walker: Walker) -> list[tuple[np.ndarray, np.ndarray]]:
    """A few points and gradients from a trajectory, none far below where it led."""
    visits = Position.of(rows, walker.size)
    likely = np.flatnonzero(visits.logp > walker.at.logp - 3 * walker.size**0.5)
    chosen = likely[:: len(likely) // _TRAIL + 1]
    return list(zip(visits.point[chosen], visits.gradient[chosen], strict=True))


def gradients(
    points: np.ndarray, density: Broadcast[Density], settings: DensityOptions
) -> np.ndarray:
    found = [density.value(point, settings, gradient=True).gradient for point in points]
    return np.reshape(found, points.shape)
