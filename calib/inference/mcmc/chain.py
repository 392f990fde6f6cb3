"""A Markov chain as a value, and the task that advances it.

Where a run of iterations is cut, and which process runs it, makes no difference to the draws.
"""

import time
from collections import Counter, defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from calib.inference.mcmc.step_methods import StepMethod
from calib.inference.reparam.coordinates import Coordinates
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density, DensityOptions, Evaluation

_TRAIL = 6  # The most points that warm-up learns from in one trajectory.


class Phase(NamedTuple):
    """What stays the same through a window of warm-up, or through sampling."""

    sampler: StepMethod
    coordinates: Coordinates
    settings: DensityOptions
    tuning: bool
    thinning: int = 1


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


class _CachedDensity:
    """The density in a phase's coordinates. Both samplers ask again for the current point."""

    def __init__(self, density: Density, phase: Phase, draws: Segment) -> None:
        self.density, self.phase, self.draws = density, phase, draws
        self.recent: dict[bytes, tuple[float, Any, np.ndarray, Evaluation]] = {}

    def lookup(self, z: np.ndarray) -> tuple[float, Any, np.ndarray, Evaluation]:
        key = z.tobytes()
        if key not in self.recent:
            wanted = self.phase.sampler.uses_gradient
            with np.errstate(all="ignore"):
                point, log_jacobian, pull_back = self.phase.coordinates.point(z)
                found = self.density(point, self.phase.settings, wanted)
                gradient = pull_back(found.gradient) if wanted else found.gradient
            self.recent[key] = (found.logp + log_jacobian, gradient, point, found)
            self.draws.counts["solves"] += 1
            if found.report[0]:
                self.draws.counts["failed"] += 1
                self.draws.failure = found.report
        return self.recent[key]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.lookup(z)[:2]

    def trail(self, z: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """A few points and gradients from the trajectory that led to ``z``, none far below it."""
        lowest = self.lookup(z)[0] - 3 * np.sqrt(z.size)
        likely = [(e[2], e[3].gradient) for e in self.recent.values() if e[0] > lowest][1:]
        return likely[:: len(likely) // _TRAIL + 1]

    def keep_only(self, z: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        entry = self.lookup(z)
        self.recent = {z.tobytes(): entry}
        return entry[2:]


def advance(
    chain: Chain, density: Broadcast[Density], phase: Phase, iterations: int, seconds: float
) -> tuple[Chain, Segment]:
    """Run for this many iterations, or until about this many seconds have passed."""
    deadline, draws, sampler = time.monotonic() + seconds, Segment(), phase.sampler
    target = _CachedDensity(density.value, phase, draws)
    step = sampler._step(chain.z.size, target, deepcopy(chain.rng), chain.step_size)
    if chain.state is not None:
        step.sampling_state = _restored(step.sampling_state, chain.state)
    if chain.history is not None:
        step._history = list(chain.history)
    step.tune = phase.tuning
    z, iteration = chain.z, chain.iteration
    target.keep_only(z)
    draws.counts.clear()
    while iteration < chain.iteration + iterations:
        with np.errstate(all="ignore"):
            moved, (statistics,) = step.step({"z": z})
        z, iteration = moved["z"], iteration + 1
        if phase.tuning and sampler.uses_gradient:
            draws.visited += target.trail(z)
        point, found = target.keep_only(z)
        draws.counts["iterations"] += 1
        draws.counts["diverging"] += int(statistics.get("diverging", 0))
        if iteration % phase.thinning == 0 and (phase.tuning or not (found.excess > 0).any()):
            row = {new: statistics[old] for old, new in sampler._statistics.items()}
            row |= {"point": point, "lp": found.logp}
            if phase.tuning:
                row["excess"] = found.excess
            for name, value in row.items():
                draws.columns[name].append(value)
        if time.monotonic() > deadline:
            break
    history = None
    if chain.history is not None:  # As one array it travels far faster than in the state.
        history, step._history = np.array(step._history), []
    step_size = sampler._step_size(step) if phase.tuning else chain.step_size
    if sampler.uses_gradient:
        step.step_adapt._tuned_stats = []  # It only grows, and only PyMC's log uses it.
    state = _as_data(step.sampling_state)
    return replace(
        chain, z=z, step_size=step_size, history=history, state=state, iteration=iteration
    ), draws


def _as_data(value: Any) -> Any:
    if is_dataclass(value):
        value = {own.name: getattr(value, own.name) for own in fields(value)}
    if isinstance(value, dict):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _restored(like: Any, data: Any) -> Any:
    """What `_as_data` made, in the types of a fresh state."""
    if is_dataclass(like) and not isinstance(like, type):
        return replace(like, **{key: _restored(getattr(like, key), data[key]) for key in data})
    if isinstance(like, dict):
        return {key: _restored(like.get(key), item) for key, item in data.items()}
    if isinstance(like, tuple) and hasattr(like, "_fields"):
        return type(like)(*map(_restored, like, data))
    if isinstance(like, np.ndarray):
        return np.array(data, like.dtype)
    return type(like)(data) if isinstance(like, tuple | np.floating) else data


def gradients(
    points: np.ndarray, density: Broadcast[Density], settings: DensityOptions
) -> np.ndarray:
    found = [density.value(point, settings, gradient=True).gradient for point in points]
    return np.reshape(found, points.shape)
