"""The warm-up of particle chains: it learns the proposals, and how many particles are needed."""

import time

import numpy as np

from calib.inference.context import Context
from calib.inference.mcmc.chain import Segment
from calib.inference.mcmc.chains import Chains, stack
from calib.inference.optimise.starts import Starts
from calib.inference.pmmh.effort import tuned
from calib.inference.pmmh.moves import Effort, ParticleMoves
from calib.inference.pmmh.settings import PMMH
from calib.inference.pmmh.starts import FEWEST_PARTICLES, options_of
from calib.posterior.density import DensityOptions

_WINDOWS = np.array([0.15, 0.15, 0.15, 0.15, 0.2, 0.2])  # Shares of warm-up.
_MOST_FURTHER = 4  # Windows, while the chains still climb or the particles are far too few.
_ROUGH = 2  # In so many windows, the chains are taken to be still on their way.


class ParticleChains(Chains):
    def __init__(self, context: Context, starts: Starts, deadline: float) -> None:
        super().__init__(context, starts.points, starts.coordinates, deadline)
        self.context, self.density = context, context.prepared.posterior
        self.effort, self.afresh = Effort(context.config.sampler.particles or FEWEST_PARTICLES), 0.0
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
            before, is_climbing = self.effort.particles, self._learn(window)
            points = self.seen[-1]["point"][:, length // 3 :].reshape(-1, self.size)
            self.effort = tuned(self.context, points, self.effort, self.rng)
            is_unsettled = is_climbing or self.effort.particles > 3 * before
            if window + 1 == len(lengths) < most and is_unsettled:
                lengths.append(length)
            if time.monotonic() > self.deadline:
                break
        self._window(min(10, lengths[-1]), 4.0)  # So that each estimate is one that was accepted.
        self.progress.note(f"Each filter has {self.effort.particles:,} particles.")
        return settings

    def _window(self, length: int, spread: float) -> list[Segment]:
        moves = ParticleMoves(self.context.prepared.posterior, self.effort, self.afresh, spread)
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
