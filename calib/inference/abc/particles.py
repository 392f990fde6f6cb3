"""Keeps the draws whose simulations come closest to the data.

Only the best draws so far are held, so memory does not grow with the number tried. Each draw has a
seed of its own, so the result does not depend on how draws are divided among workers.
"""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from calib.errors import DataError, ModelError
from calib.inference.abc.distance import SimulatedDistance
from calib.inference.abc.proposals import Proposal, enough, importance
from calib.inference.abc.settings import ABC, ABCSMC
from calib.inference.context import Context
from calib.ode.options import Control
from calib.parallel.executor import Broadcast

_BATCH = 2000
_FROM_THE_PRIOR = 0.1  # Of each generation. It keeps every weight within 10 times the prior's.
_MOST_GENERATIONS = 25
_SPARE = 3
_RECORD = b"abc".ljust(32)


class Particles(NamedTuple):
    point: np.ndarray
    seed: np.ndarray
    distance: np.ndarray
    log_prior: np.ndarray

    def picked(self, rows: Any) -> "Particles":
        return Particles(*(column[rows] for column in self))

    def joined(self, more: "Particles") -> "Particles":
        """Both, the closest first."""
        both = Particles(*map(np.concatenate, zip(self, more, strict=True)))
        return both.picked(np.argsort(both.distance, kind="stable"))


class Accepted(NamedTuple):
    particles: Particles
    threshold: float
    effective: float
    solves: int
    failed: int
    thresholds: list[tuple[int, float]]  # After so many solves.


def _distances(
    draws: Sequence[tuple[np.ndarray, int]], measure: Broadcast[SimulatedDistance], control: Control
) -> list[np.ndarray]:
    return [np.array([measure.value(point, seed, control) for point, seed in draws])]


def _key(point: np.ndarray, seed: np.integer) -> int:
    return int.from_bytes(hashlib.blake2b(point.tobytes() + seed.tobytes(), digest_size=8).digest())


class ParticleSearch:
    def __init__(self, context: Context) -> None:
        self.problem, self.density = context.problem, context.density.value
        self.sampler: ABC = context.config.sampler
        self.control, self.journal = context.settings.control, context.journal
        self.executor, self.progress, self.rng = (
            context.executor,
            context.progress,
            context.for_draws,
        )
        self.known = {
            key: values
            for record in self.journal.recall(_RECORD)
            for key, values in zip(record["keys"].tolist(), record["values"], strict=True)
        }
        self.measure = Broadcast(
            SimulatedDistance(self.problem, self.density, self.sampler.distance)
        )
        self.solves = self.failed = 0
        self.none = Particles(np.zeros((0, self.density.size)), np.zeros(0, int), *np.zeros((2, 0)))

    def _from_prior(self, count: int) -> np.ndarray:
        return self.density.unconstrain(self.problem.priors.draw(count, self.rng))

    def _tried(self, points: np.ndarray) -> Particles:
        """Those of the points that have a finite distance."""
        seeds = self.rng.integers(2**52, size=len(points))
        keys = [_key(point, seed) for point, seed in zip(points, seeds, strict=True)]
        new = [i for i, key in enumerate(keys) if key not in self.known]
        found = {key: self.known.pop(key) for key in keys if key in self.known}
        self._require_same(
            [
                (p, int(s), found[k])
                for p, s, k in zip(points, seeds, keys, strict=True)
                if k in found
            ]
        )
        self.journal.recalled += len(found)
        self.progress.advance(len(found))
        draws = [(points[i], int(seeds[i])) for i in new]
        for rows, (values,) in self.executor.batches(_distances, draws, self.measure, self.control):
            own = np.array([keys[i] for i in new[rows]], np.uint64)
            self.journal.add(_RECORD, partial(dict, keys=own, values=values))
            found.update(zip(own.tolist(), values, strict=True))
            self.progress.advance(len(own))
        distance, log_prior = np.array([found[key] for key in keys]).T
        self.solves += len(points)
        self.failed += int(np.isnan(distance).sum())
        tried = Particles(points, seeds, distance, log_prior)
        return tried.picked(np.isfinite(distance) & np.isfinite(log_prior))

    def _require_same(self, recalled: list[tuple[np.ndarray, int, np.ndarray]]) -> None:
        """A user's code may have changed in a way that its fingerprint does not show."""
        recalled.sort(key=lambda draw: np.nan_to_num(draw[2][0], nan=np.inf))
        for point, seed, before in recalled[:1] + recalled[len(recalled) // 2 :][:1]:
            now = self.measure.value(point, seed, self.control)
            if not np.allclose(now, before, rtol=1e-6, atol=0, equal_nan=True):
                raise DataError(
                    "Cannot resume, because the distance, a simulator or a likelihood's draw gives "
                    "other values than it did. Undo that, or fit into another folder."
                )

    def _require(self, particles: Particles, keep: int) -> None:
        if len(particles.seed) < keep:
            raise ModelError(
                f"Only {len(particles.seed):,} of {self.solves:,} draws have a distance, and "
                f"{keep} are to be kept. {self.failed:,} could not be solved or simulated (a "
                "Custom target needs draw=), and the rest broke a bound. See `calib check`."
            )

    def run(self) -> Accepted:
        draws, keep = self.sampler.draws, self.sampler._kept
        self.progress.stage(f"Trying {draws:,} draws", draws)
        if isinstance(self.sampler, ABCSMC):
            return self._sequential(draws, keep, self.sampler.threshold)
        best = self.none
        while self.solves < draws:
            points = self._from_prior(min(_BATCH, draws - self.solves))
            best = best.joined(self._tried(points)).picked(slice(keep))
        self._require(best, keep)
        threshold = float(best.distance[-1])
        shuffled = best.picked(self.rng.permutation(keep))
        return Accepted(shuffled, threshold, keep, draws, self.failed, [(draws, threshold)])

    def _sequential(self, draws: int, keep: int, goal: float | None) -> Accepted:
        """Every generation's draws count, weighted by the prior over the mixture of all proposals
        (Cornuet, Marin, Mira and Robert 2012). The threshold is the least that leaves ``keep``
        effective draws."""
        size = max(2 * keep, draws // _MOST_GENERATIONS)
        pool, from_prior, limit = self.none, 0, np.inf
        proposals: list[tuple[int, Proposal]] = []
        thresholds: list[tuple[int, float]] = []
        while self.solves < draws:
            count = min(size, draws - self.solves)
            ready = bool(thresholds) and self.solves >= 2 * size
            near = int(count * (1 - _FROM_THE_PRIOR)) if ready else 0
            points = [self._from_prior(count - near)]
            if near:
                weights = importance(pool.point, pool.log_prior, from_prior, proposals)
                guides = enough(weights, max(keep / 2, 5 * self.density.size)) or len(weights)
                proposals.append((near, Proposal(pool.point[:guides], weights[:guides], self.rng)))
                points.append(proposals[-1][1].draw(near, self.rng))
            from_prior += count - near
            pool = pool.joined(self._tried(np.concatenate(points)))
            pool = pool.picked(pool.distance <= limit)
            needed = enough(importance(pool.point, pool.log_prior, from_prior, proposals), keep)
            threshold = max(float(pool.distance[needed - 1]), goal or 0) if needed else limit
            thresholds += [(self.solves, threshold)] if needed else []
            if threshold == (goal or 0):
                break
            # Some further draws are held, since a heavy new weight may raise the threshold again.
            if 0 < _SPARE * needed < len(pool.seed):
                limit = max(float(pool.distance[_SPARE * needed]), threshold)
        pool = pool.picked(pool.distance <= threshold)
        self._require(pool, keep)
        weights = importance(pool.point, pool.log_prior, from_prior, proposals)
        edges = np.cumsum(weights) / weights.sum()
        rows = np.searchsorted(edges, (self.rng.random() + np.arange(keep)) / keep)
        chosen = pool.picked(self.rng.permutation(rows.clip(max=len(edges) - 1)))
        effective = float(weights.sum() ** 2 / (weights**2).sum())
        threshold = threshold if np.isfinite(threshold) else float(pool.distance[-1])
        return Accepted(chosen, threshold, effective, self.solves, self.failed, thresholds)
