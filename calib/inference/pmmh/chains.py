"""The warm-up of particle chains: it learns the proposals, and how many particles are needed."""

import time

import numpy as np

from calib.inference.context import Context
from calib.inference.mcmc.chain import Segment
from calib.inference.mcmc.chains import Chains, stack
from calib.inference.optimise.starts import Starts
from calib.inference.pmmh.moves import ParticleMoves
from calib.inference.pmmh.settings import PMMH
from calib.inference.pmmh.starts import FEWEST_PARTICLES, filtered_at, options_of
from calib.posterior.density import DensityOptions

# Of the log-likelihood's estimate (Doucet, Pitt, Deligiannidis and Kohn 2015).
AIMED_VARIANCE = 1.0
MOST_CHOSEN = 100_000
_WINDOWS = np.array([0.15, 0.15, 0.15, 0.15, 0.2, 0.2])  # Shares of warm-up.
_MOST_FURTHER = 4  # Windows, while the chains still climb or the particles are far too few.
_POINTS, _REPEATS = 8, 5
_ROUGH = 2  # In so many windows, the chains are taken to be still on their way.


def variance_at(
    context: Context, points: np.ndarray, particles: int, rng: np.random.Generator
) -> float:
    """A collapse counts as a fall of 3, about as much as it holds a chain back."""
    pointwise, *_ = filtered_at(context, np.repeat(points, _REPEATS, axis=0), particles, rng)
    totals = context.prepared.posterior.value.filter.total(pointwise).reshape(-1, _REPEATS)
    is_finite = np.isfinite(totals)
    lowest = np.where(is_finite, totals, np.inf).min(axis=1, keepdims=True)
    variances = np.where(is_finite, totals, np.nan_to_num(lowest, posinf=0) - 3).var(axis=1, ddof=1)
    return float(np.where(is_finite.any(axis=1), variances, 10).mean())


def particles_for(context: Context, variance: float, particles: int) -> int:
    """The variance is about inversely proportional to their number."""
    wanted = particles * np.clip(variance / AIMED_VARIANCE, 0.5, 5)
    most = min(MOST_CHOSEN, context.prepared.posterior.value.filter.most_particles(True))
    return int(min(np.ceil(wanted / FEWEST_PARTICLES) * FEWEST_PARTICLES, most))


class ParticleChains(Chains):
    def __init__(self, context: Context, starts: Starts, deadline: float) -> None:
        super().__init__(context, starts.points, starts.coordinates, deadline)
        self.context, self.density = context, context.prepared.posterior
        self.particles, self.afresh = context.config.sampler.particles or FEWEST_PARTICLES, 0.0
        self.seen: list[dict[str, np.ndarray]] = []  # In each window.

    def warm_up(self, sampler: PMMH, settings: DensityOptions) -> DensityOptions:  # type: ignore[override]
        lengths = (
            np.maximum(np.round(_WINDOWS * sampler._warm_up(self.size)), 3).astype(int).tolist()
        )
        self.progress.stage("Warming up", sum(lengths) * len(self.points))
        most = len(lengths) + _MOST_FURTHER * (not sampler.tune)
        for window, length in enumerate(lengths):
            draws = self._window(length, 30.0 if window < _ROUGH else 4.0)
            self.seen.append(stack(draws))
            self.warmed += length
            before, is_climbing = self.particles, self._learn(window)
            if not sampler.particles:
                points = self.seen[-1]["point"][:, length // 2 :].reshape(-1, self.size)
                chosen = points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]
                variance = variance_at(self.context, chosen, before, self.rng)
                self.particles = particles_for(self.context, variance, before)
                self.solves += _POINTS * _REPEATS
            if window + 1 == len(lengths) < most and (is_climbing or self.particles > 3 * before):
                lengths.append(length)
            if time.monotonic() > self.deadline:
                break
        self._window(min(10, lengths[-1]), 4.0)  # So that each estimate is one that was accepted.
        self.progress.note(f"Each filter has {self.particles:,} particles.")
        return settings

    def _window(self, length: int, spread: float) -> list[Segment]:
        moves = ParticleMoves(self.density, self.particles, self.afresh, spread)
        return self.window(self.density, moves, options_of(self.context), length)  # type: ignore[arg-type]

    def _learn(self, window: int) -> bool:
        """From the later half of the windows. Returns whether the chains are still climbing."""
        seen, recent = self.seen[-1], self.seen[max(len(self.seen) // 2, min(window, _ROUGH)) :]
        points = np.concatenate([own["point"] for own in recent], axis=1)
        points = points[:, points.shape[1] // 3 * (window < _ROUGH) :].reshape(-1, self.size)
        self.coordinates = self.coordinates.refined(points, None, np.zeros(len(points)), self.rng)
        fresh, stepped = (
            (seen["jump"][own].sum() + 1) / (own.sum() + 1)
            for own in (seen["afresh"], ~seen["afresh"])
        )
        self.afresh = float(np.clip(fresh / (fresh + stepped), 0.1, 0.85)) if window else 0.3
        if not window:
            return True
        then, now = (np.median(own["lp"] + own["log_likelihood"]) for own in self.seen[-2:])
        return bool(now > then + 2 + self.size**0.5)
