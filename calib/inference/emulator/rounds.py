"""A warm-up in rounds: sample the emulator, solve the model there, and learn from the solves."""

import hashlib
import time
from typing import Any

import numpy as np
from scipy.stats import median_abs_deviation

from calib.inference.context import Context
from calib.inference.emulator import training
from calib.inference.emulator.delayed_acceptance import DelayedAcceptance
from calib.inference.emulator.emulator import Emulator, Learnt, Solves, solve_all
from calib.inference.emulator.settings import EmulatedNUTS
from calib.inference.mcmc.chain import Phase, Segment
from calib.inference.mcmc.chains import ChainDraws, Chains, softer, stack
from calib.inference.mcmc.step_methods import NUTS
from calib.inference.optimise.starts import Starts
from calib.parallel.concurrent import first_done
from calib.parallel.executor import Broadcast
from calib.posterior.density import DensityOptions
from calib.results.convergence import diagnose

# The likelihood's power in each round after the first. Below one, solves reach past the tails.
_POWERS = (0.3, 0.5, 0.7, 0.8)
# The spread of the error in the log density: with the first, about 80% of moves are accepted.
_GOOD_ERROR, _WORST_ERROR = 0.35, 1.2
_TOO_LOW = 2.0  # By how much the emulator may fall short at all but 2% of fresh solves.
# The share of its draws that may be far from the true density: in a round, and in the kept chains.
_ASTRAY_IN_ROUND, _MOST_ASTRAY = 0.02, 0.01
_LEAST_ACCEPTANCE = 0.3
_LONGEST_HOLD = (30, 0.04)  # In iterations, or as a share of a chain if that is more.
_MOST_VALUES = 2e7  # That the kept solves may hold.
_SETTLING = 20  # Iterations that are dropped after the density has changed.
_TRAJECTORIES = (3, 24)  # The fewest and most in one move.


class EmulatorFailed(Exception):
    """Says why."""


def error_spread(errors: np.ndarray) -> float:
    """Their standard deviation if they were normal, which a few wild ones do not move."""
    errors = errors[np.isfinite(errors)]
    return float(median_abs_deviation(errors, scale="normal")) if errors.size else np.inf


def share_astray(errors: np.ndarray) -> float:
    """Of errors far beyond the usual, in either direction.

    An emulator that puts a tail in the wrong place never proposes the right one, so it is not seen
    to be too low there. All that shows is that it is too high where it has put the tail.
    """
    finite = errors[np.isfinite(errors)]
    if not finite.size:
        return 0.0
    far = np.abs(finite - np.median(finite)) > _TOO_LOW + 4 * error_spread(finite)
    return float(far.sum() / errors.size)


def holds(sample: ChainDraws) -> np.ndarray:
    """For each draw, how many moves in a row have been rejected by then."""
    accepted = sample.columns["accepted"]
    steps = np.arange(accepted.shape[1])
    return steps - np.maximum.accumulate(np.where(accepted, steps, -1), axis=1)


class EmulatedChains(Chains):
    def __init__(self, context: Context, starts: Starts, deadline: float) -> None:
        super().__init__(context, starts.points, starts.coordinates, deadline)
        self.emulator: Broadcast[Emulator] = context.prepared
        self.modes, self.errors = starts.modes, list[float]()  # An error for each round.
        self.first_points = starts.points.copy()
        self.known: Solves | None = None
        self.learnt: Learnt | None = None
        self.unsolved = np.zeros((0, self.size))
        self.training_solves = self.trajectories = 0
        prior = self.density.value.unconstrain(context.prior_draws[:200])
        prior = prior[np.isfinite(prior).all(axis=1)]
        self.positive = (self.emulator.value.features(prior) > 0).all(axis=0)

    def warm_up(self, sampler: Any, settings: DensityOptions) -> DensityOptions:
        """A second warm-up builds on the first, with at least one more round."""
        count = sampler._round(self.size)
        if self.known is None:
            self.unsolved = self._around(np.array(self.modes), count, (0.5, 2.0))
        if len(self.unsolved):
            self.progress.stage("Emulator, first solves")
            self._keep(self._solve(self.unsolved, settings), settings)
            self.learnt = self._train(settings).result()
        for _ in range(max(sampler._most_rounds() - 1 - len(self.errors), 1)):
            settings, is_done = self._round(sampler, settings, count)
            if is_done or time.monotonic() > self.deadline:
                break
        if not self.errors[-1] < _WORST_ERROR:
            raise EmulatorFailed(
                f"after {self.training_solves:,} solves, its error in the log-likelihood was still "
                f"{self.errors[-1]:.2g}, where it must be below {_WORST_ERROR}"
            )
        if (
            len(self.modes) > 1
        ):  # A flattened likelihood lets chains leave the modes they stand for.
            self.points = self.first_points.copy()
        return self._settle(sampler, settings)

    def _around(self, points: np.ndarray, count: int, spreads: tuple[float, float]) -> np.ndarray:
        centres = self.coordinates.locate(points)[np.arange(count) % len(points)]
        least, most = np.log(spreads)
        reach = np.exp(self.rng.uniform(least, most, size=(count, 1)))
        return np.vstack(
            [points, self.coordinates.points(centres + reach * self.rng.normal(size=centres.shape))]
        )

    def _emulated(self, power: float = 1.0) -> Emulator:
        assert self.learnt
        return self.emulator.value.using(self.learnt, self.density.value.data, power)

    def _explore(
        self, method: Any, settings: DensityOptions, power: float, length: int
    ) -> list[Segment]:
        """A window of NUTS on the emulator. It makes no solves, and is too short to cut off."""
        emulator, kept = self._emulated(power), (self.solves, self.deadline)
        if not all(np.isfinite(emulator(p, settings, gradient=True).logp) for p in self.points):
            raise EmulatorFailed("it gives no density where the model gives one")
        self.deadline = np.inf
        draws = self.window(Broadcast(emulator), method, settings, length)
        self.solves, self.deadline = kept
        return draws

    def _round(
        self, sampler: EmulatedNUTS, settings: DensityOptions, count: int
    ) -> tuple[DensityOptions, bool]:
        """The new settings, and whether more rounds would be of no use."""
        number, chains = len(self.errors), len(self.points)
        each, before = -(-count // chains), self.points
        length = _SETTLING + 2 * each
        self.progress.stage(f"Emulator, round {number + 2}", length * chains)
        method = NUTS(0.8, max_treedepth=6)
        draws = self._explore(method, settings, _POWERS[min(number, len(_POWERS) - 1)], length)
        points = stack(draws)["point"][:, _SETTLING + 1 :: 2]
        fresh = self._solve(np.vstack([before, points.reshape(-1, self.size)]), settings)
        logp, emulator = fresh.softened(settings.softness), self._emulated()
        errors = logp[chains:] - [emulator(p, settings).logp for p in fresh.points[chains:]]
        self.errors.append(error_spread(errors))
        self._keep(fresh.rows(slice(chains, None)), settings)
        # Each chain goes on from its last point that has proved to be plausible.
        for i, own in enumerate(logp[chains:].reshape(chains, -1)):
            plausible = np.flatnonzero(own > logp[i] - 3 - np.sqrt(self.size))
            self.points[i] = points[i, plausible[-1]] if plausible.size else before[i]
        training_ = self._train(settings)
        self.learn(draws, settings, forget=True, most_transforms=1)
        self.learnt = first_done([training_]).pop().result()
        settings = settings._replace(softness=softer(settings.softness, stack(draws)["excess"]))
        finite = errors[np.isfinite(errors)]
        is_good = self.errors[-1] < _GOOD_ERROR and (
            np.quantile(finite, 0.98) - np.median(finite) < _TOO_LOW
        )
        is_stalled = number >= 4 and min(self.errors[-2:]) > 0.8 * min(self.errors[:-2])
        is_hopeless = number >= 3 and self.errors[-1] > 8 * _WORST_ERROR
        is_done = (is_good and number >= 1) or is_stalled
        return settings, (is_done and share_astray(errors) <= _ASTRAY_IN_ROUND) or is_hopeless

    def _solve(self, points: np.ndarray, settings: DensityOptions) -> Solves:
        """From the journal, if they are there."""
        key = hashlib.sha256(points.tobytes() + repr(settings.control).encode()).digest()
        self.solves += len(points)
        self.training_solves += len(points)
        for arrays in self.journal.recall(key):
            self.journal.recalled += len(points)
            return Solves(**arrays)
        common = (self.density, self.emulator, settings.control)
        found = Solves(points, *self.executor.in_batches(solve_all, points, *common))  # type: ignore[arg-type]
        self.journal.add(key, found._asdict)
        return found

    def _keep(self, fresh: Solves, settings: DensityOptions) -> None:
        """The latest solves that can be learnt from, as many as there is room for."""
        is_whole = np.isfinite(fresh.values).all(axis=1) & np.isfinite(fresh.features).all(axis=1)
        fresh = fresh.rows(is_whole & np.isfinite(fresh.softened(settings.softness)))
        if self.known is not None:
            fresh = Solves(*map(np.concatenate, zip(self.known, fresh, strict=True)))
        room = max(int(_MOST_VALUES / fresh.values.shape[1]), 500)
        self.known, self.unsolved = fresh.rows(slice(-room, None)), self.unsolved[:0]
        if len(fresh.logp) < 2 * self.size + 10:
            raise EmulatorFailed("too few of its first solves had a likelihood to learn from")

    def _train(self, settings: DensityOptions) -> Any:
        """A future, so that the coordinates can be learnt meanwhile."""
        assert self.known
        rng = self.rng.spawn(1)[0]
        start = self.learnt.weights if self.learnt else self.emulator.value.network.fresh(rng)
        steps = min(600 + 2 * len(self.known.logp), 12_000)
        known = (self.density.value.data, settings, self.known, self.positive)
        return self.executor.submit(training.learn, self.emulator, *known, start, steps, rng)

    def _settle(self, sampler: EmulatedNUTS, settings: DensityOptions) -> DensityOptions:
        """With the emulator frozen: the coordinates, the step, and how long a move must be."""
        assert self.learnt
        length, trusted = max(600 // len(self.points), 100), self.points
        self.progress.stage("Warming up", (2 * length + _SETTLING) * len(self.points))
        method = sampler._on_network()
        draws = self._explore(method, settings, 1.0, length)
        self.learn(draws, settings, forget=True)
        settings = settings._replace(softness=softer(settings.softness, stack(draws)["excess"]))
        points = stack(self._explore(method, settings, 1.0, length))["point"][:, _SETTLING:]
        # Within chains, since more trajectories would not carry a chain to another mode.
        table = diagnose(
            points - points.mean(axis=1, keepdims=True), list(map(str, range(self.size)))
        )
        ess = table[["ess_bulk", "ess_tail"]].fillna(1).to_numpy().min()
        self.trajectories = int(np.clip(np.ceil(2 * points[..., 0].size / ess), *_TRAJECTORIES))
        digest = hashlib.sha256(b"".join(a.tobytes() for a in self.learnt.flat())).hexdigest()
        mover = DelayedAcceptance(Broadcast(self._emulated()), digest, self.trajectories)
        self.points = trusted
        self.begin(Phase(mover, self.coordinates, settings, tuning=True))
        self.run(self.density, [_SETTLING] * len(trusted), [Segment() for _ in trusted])
        return settings

    def trouble(self, sample: ChainDraws) -> str | None:
        rate, held = sample.columns["accepted"].mean(), holds(sample)
        if rate < _LEAST_ACCEPTANCE and held.size >= 100:
            return f"the true model accepted only {rate:.0%} of the emulator's moves"
        if held.max() > max(_LONGEST_HOLD[0], _LONGEST_HOLD[1] * held.shape[1]):
            return f"a chain stuck for {held.max()} moves, where the emulator was too low"
        astray = share_astray(sample.columns["emulator_error"].ravel())
        if astray > _MOST_ASTRAY and held.size >= 100:
            return f"{astray:.1%} of the emulator's moves went far astray, which can hide a tail"
        return None

    def learn_near(self, sample: ChainDraws, count: int) -> None:
        """Has the next warm-up begin with solves around the draws that chains were held at."""
        held = holds(sample).ravel()
        chosen = self.rng.choice(held.size, count // 4, p=(held + 0.01) / (held + 0.01).sum())
        points = sample.columns["point"].reshape(-1, self.size)[chosen]
        self.unsolved = self._around(points, count - len(points), (0.1, 0.7))
