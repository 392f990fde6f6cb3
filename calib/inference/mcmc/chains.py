"""Warms chains up together, then runs them until they have converged or the budget is spent."""

import time
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.errors import ModelError
from calib.inference.context import Context
from calib.inference.mcmc import chain_state
from calib.inference.mcmc.chain import Chain, Phase, Segment, advance, gradients
from calib.inference.mcmc.step_methods import StepMethod
from calib.inference.reparam.coordinates import MOST_TRANSFORMS, Coordinates
from calib.parallel.concurrent import first_done
from calib.parallel.executor import Broadcast
from calib.posterior.density import DensityOptions
from calib.results.convergence import diagnose, growth_needed, shortfalls

# Shares of warm-up. The last tunes the step's length alone.
_WINDOWS = np.array([0.05, 0.07, 0.1, 0.15, 0.2, 0.25, 0.18])
_FEWEST_WINDOWS = 3  # After so many, those that could teach little are skipped.
_FIRST_DRAWS = 1000  # In all chains together, before convergence is first judged.
_HISTORY = 2000  # The most past draws that DEMetropolisZ starts a window with.
_MOST_VISITED = 12_000  # The most points that coordinates are learnt from.
_FROM_EACH_CHAIN = 100  # How many of DEMetropolisZ's draws in a window join them.
_SECONDS_PER_TASK = 1.0


@dataclass
class ChainDraws:
    """Arrays by chain and draw; and counts of iterations, solves and failures after warm-up."""

    columns: dict[str, np.ndarray]
    counts: Counter[str]
    failure: np.ndarray | None
    thinning: int


class Chains:
    """Chains that share what they learn in warm-up, and are independent after it."""

    def __init__(
        self, context: Context, points: np.ndarray, coordinates: Coordinates, deadline: float
    ) -> None:
        self.density, self.executor = context.density, context.executor
        self.progress, self.journal, self.rng = context.progress, context.journal, context.for_draws
        self.points, self.coordinates, self.deadline = points, coordinates, deadline
        self.size, self.is_cheap = context.density.value.size, context.is_cheap
        self.step_sizes: list[float | None] = [None] * len(points)
        self.visited: list[tuple[int, np.ndarray, np.ndarray]] = []  # Chain, point, gradient.
        self.solves = self.warmed = 0  # In all; and each chain's iterations of warm-up.
        self.first_draw: float | None = None
        # Until there are draws, DEMetropolisZ jumps by those of the normal approximation.
        normal = self.rng.normal(size=(200, self.size))
        self.past = coordinates.points(normal)

    def run(self, density: Broadcast[Any], iterations: list[int], draws: list[Segment]) -> None:
        """Advance every chain in short tasks, which keeps workers level and the bar moving."""
        left = list(iterations)
        running: dict[Future[Any], int] = {}

        def take(i: int, chain: Chain, more: Segment) -> None:
            self.chains[i] = chain
            draws[i].extend(more)
            left[i] -= more.counts["iterations"]
            self.solves += more.counts["solves"]
            self.progress.advance(more.counts["iterations"])

        def submit(i: int) -> None:
            while done := chain_state.recall(self.journal, self.phase, self.chains[i], left[i]):
                take(i, *done)
            if left[i]:
                arguments = (self.chains[i], density, self.phase, left[i], _SECONDS_PER_TASK)
                running[self.executor.submit(advance, *arguments)] = i

        self.first_draw = self.first_draw or time.monotonic()
        for i in np.flatnonzero(left).tolist():
            submit(i)
        while running:
            for future in first_done(running):
                i = running.pop(future)
                chain_state.keep(self.journal, self.phase, self.chains[i], *future.result())
                take(i, *future.result())
                if time.monotonic() < self.deadline or len(draws[i]) < 10:
                    submit(i)
        self.points = self.coordinates.points(np.array([chain.z for chain in self.chains]))

    def begin(self, phase: Phase, history: np.ndarray | None = None) -> None:
        """Fresh chains, from the points and with the steps that the last ones reached."""
        self.phase, places = phase, self.coordinates.locate(self.points)
        self.chains = [
            Chain(z, self.rng.spawn(1)[0], step_size, history)
            for z, step_size in zip(places, self.step_sizes, strict=True)
        ]

    def window(
        self, density: Broadcast[Any], method: StepMethod, settings: DensityOptions, length: int
    ) -> list[Segment]:
        """So many iterations of each chain, which tune its step."""
        history = None if method.uses_gradient else self.coordinates.locate(self.past)
        self.begin(Phase(method, self.coordinates, settings, tuning=True), history)
        draws = [Segment() for _ in self.chains]
        self.run(density, [length] * len(draws), draws)
        self.step_sizes = [chain.step_size for chain in self.chains]
        return draws

    def warm_up(self, sampler: StepMethod, settings: DensityOptions) -> DensityOptions:
        """Learn the coordinates, the step and the softness of bounds. Returns the new settings.

        A second warm-up builds on the first, and repeats only its last windows.
        """
        lengths = np.maximum(np.round(_WINDOWS * sampler._warm_up(self.size)), 3).astype(int)
        first = 0 if self.first_draw is None else len(lengths) - 2
        self.progress.stage("Warming up", lengths[first:].sum() * len(self.points))
        for window, length in list(enumerate(lengths))[first:]:
            learning = window < len(lengths) - 1
            if (
                learning
                and window >= _FEWEST_WINDOWS
                and sampler._is_ready(self.size, self.step_sizes)
            ):
                self.progress.advance(length * len(self.points))
                continue
            self.warmed += int(length)
            method = sampler._in_window(window) if learning else sampler
            draws = self.window(self.density, method, settings, length)
            if learning:
                seen = stack(draws)
                self.learn(draws, settings, forget=window <= 1)
                past = seen["point"].reshape(-1, self.size)
                self.past = past[:: -(-len(past) // _HISTORY)]
                settings = settings._replace(softness=softer(settings.softness, seen["excess"]))
        return settings

    def learn(
        self,
        draws: list[Segment],
        settings: DensityOptions,
        forget: bool,
        most_transforms: int = MOST_TRANSFORMS,
    ) -> None:
        """Refine the coordinates. The earliest windows, still near the start, are forgotten."""
        if not self.phase.sampler.uses_gradient:
            for chain in draws:
                points = chain.columns["point"]
                chain.visited = [(p, p) for p in points[:: len(points) // _FROM_EACH_CHAIN + 1]]
        new = [(i, *pair) for i, chain in enumerate(draws) for pair in chain.visited]
        has_gradient = self.phase.sampler.uses_gradient or not self.density.value.no_gradient
        if has_gradient and not self.phase.sampler.uses_gradient:
            batches = np.array_split(np.array([point for _, point, _ in new]), 8)
            slopes = np.concatenate(self.executor.map(gradients, batches, self.density, settings))
            new = [(i, point, slope) for (i, point, _), slope in zip(new, slopes, strict=True)]
        self.visited = new if forget else self.visited + new
        if len(self.visited) > self.size:
            count = min(len(self.visited), _MOST_VISITED)
            chosen = [
                self.visited[i] for i in np.linspace(0, len(self.visited) - 1, count).astype(int)
            ]
            chains, places, slopes = map(np.array, zip(*chosen, strict=True))
            self.coordinates = self.coordinates.refined(
                places,
                slopes if has_gradient else None,
                chains,
                self.rng,
                most_transforms,
                self.is_cheap,
            )

    def start_sampling(self, thinning: int) -> None:
        self.phase = self.phase._replace(tuning=False, thinning=thinning)
        self.chains = [replace(chain, iteration=0) for chain in self.chains]
        self.draws = [Segment() for _ in self.chains]

    def sample_to(self, count: int) -> ChainDraws:
        """Go on until every chain has ``count`` draws, or time is up."""
        thinning = self.phase.thinning
        missing = sum(max(count - len(draws), 0) for draws in self.draws)
        self.progress.stage(f"Sampling to {count:,} draws a chain", missing * thinning)
        while True:
            short = [max(count - len(draws), 0) * thinning for draws in self.draws]
            fewest = min(map(len, self.draws))
            if not any(short) or (time.monotonic() > self.deadline and fewest >= 10):
                break
            if any(d.counts["iterations"] > thinning * (200 + 50 * len(d)) for d in self.draws):
                raise ModelError(
                    "The chains cannot stay within the study's bounds: the data favour runs that "
                    "break them, or the priors rule them out. Check each Bound's limit and dates."
                )
            short = [min(n, 500 * thinning) if not fewest else n for n in short]
            self.run(self.density, short, self.draws)
        counts = sum((draws.counts for draws in self.draws), Counter[str]())
        failures = [draws.failure for draws in self.draws if draws.failure is not None]
        return ChainDraws(stack(self.draws), counts, failures[0] if failures else None, thinning)

    def trouble(self, sample: ChainDraws) -> str | None:
        """Why more draws like these would be of no use."""
        return None

    def first_draws(self) -> int:
        return max(100, -(-_FIRST_DRAWS // len(self.points)))

    def sample_until_converged(self, sample: ChainDraws, names: list[str], most: int) -> ChainDraws:
        while True:
            count = sample.columns["lp"].shape[1]
            table = diagnose(self.density.value.constrain(sample.columns["point"]), names)
            lacking = shortfalls(table)
            is_spent = count >= most or time.monotonic() > self.deadline
            if not lacking or is_spent or self.trouble(sample):
                return sample
            self.progress.note(f"After {count:,} draws a chain, {lacking[0]}.")
            sample = self.sample_to(min(int(count * growth_needed(table)), most))


def stack(draws: list[Segment]) -> dict[str, np.ndarray]:
    count = min(map(len, draws))
    return {name: np.array([d.columns[name][:count] for d in draws]) for name in draws[0].columns}


def softer(softness: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Aim for a fifth of the draws beyond each bound: more are wasted, fewer mean a hard wall."""
    beyond = (excess > 0).mean(axis=(0, 1))
    return softness * np.where(beyond > 0.8, 0.1, np.clip(0.2 / np.maximum(beyond, 1e-9), 0.3, 1.2))
