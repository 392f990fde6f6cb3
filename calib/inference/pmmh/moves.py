"""Metropolis-Hastings moves with an estimate in place of the likelihood.

A chain keeps the estimate that it accepted, and never makes it again. That is what makes its
target exact (Andrieu and Roberts 2009).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from calib.compiler.function import Function
from calib.inference.mcmc.chain import Chain, Phase, Transition
from calib.inference.mcmc.nuts import generator_of
from calib.inference.mcmc.walker import Walker
from calib.inference.pmmh.guide import Guide
from calib.parallel.executor import Broadcast
from calib.posterior.density import LogDensity
from calib.posterior.particle_filter import ParticleFilter
from calib.posterior.posterior_graph import PosteriorGraph
from calib.posterior.problem import Problem
from calib.stochastic.particles import Filtering, Trail

# Of the Student's t that proposes points afresh. Its tails must reach beyond the posterior's.
_FREEDOM, _WIDER = 5, 1.1


class Effort(NamedTuple):
    particles: int
    guide: Broadcast[Guide] | None = None

    def __repr__(self) -> str:
        return f"{self.particles} particles, guided by {self.guide and self.guide.value}"


class FilteredPosterior(LogDensity):
    """As a density it is just the prior, which is what a `Walker` evaluates."""

    def __init__(self, problem: Problem) -> None:
        graph = PosteriorGraph.of(problem, False)
        self.size, self.n_bounds, self.no_gradient = (
            graph.point.type.shape[0],
            0,
            "a filter has none",
        )
        self.data, self.observed = [], [term.observed for term in problem.terms]
        inputs = [graph.point, graph.control, pt.tensor(dtype="float64", shape=(0,)), graph.horizon]
        self._value = Function(inputs, [graph.log_prior, pt.zeros(3), pt.zeros(0)])
        self._with_gradient, self._to_values = None, graph.maps[1]
        self.filter, self._fixed = ParticleFilter.of(problem, guided=True), problem.priors.fixed
        self._names, self._parameters = (
            list(graph.values),
            Function([graph.point], list(graph.values.values())),
        )

    def constrain(self, points: np.ndarray) -> np.ndarray:
        flat = [self._to_values(point)[0] for point in points.reshape(-1, self.size)]
        return np.reshape(flat, (*points.shape[:-1], -1))

    def filtered(
        self, point: np.ndarray, effort: Effort, seed: int, trails: list[Trail] | None = None
    ) -> Filtering:
        values = self._fixed | dict(zip(self._names, self._parameters(point), strict=True))
        guide = effort.guide.value.at(point) if effort.guide else None
        return self.filter(values, self.observed, effort.particles, seed, True, guide, trails)


def estimates(
    seeded: Sequence[tuple[np.ndarray, int]],
    posterior: Broadcast[FilteredPosterior],
    effort: Effort,
) -> list[np.ndarray]:
    """By point and seed: each observation's term and effective particles, and the report."""
    found = [posterior.value.filtered(point, effort, seed) for point, seed in seeded]
    return [
        np.array([getattr(own, key) for own in found])
        for key in ("pointwise", "effective", "report")
    ]


@dataclass(frozen=True)
class ParticleMoves:
    """A share of the proposals are drawn ``afresh``, from the approximation that the coordinates
    make. The others are random steps, of up to a ``spread`` of times shorter than is ideal."""

    posterior: Broadcast[FilteredPosterior] = field(repr=False)
    effort: Effort
    afresh: float
    spread: float

    uses_gradient: ClassVar[bool] = False

    def _transition(self, chain: Chain, walker: Walker, phase: Phase) -> Transition:
        return _ParticleTransition(self, chain, walker, phase.tuning)


class _ParticleTransition:
    visits = None

    def __init__(self, moves: ParticleMoves, chain: Chain, walker: Walker, tuning: bool) -> None:
        self._moves, self._walker, self._tuning = moves, walker, tuning
        self._posterior, self._rng = moves.posterior.value, generator_of(chain)
        if chain.state:
            self._pointwise, self._path = (np.array(chain.state[k]) for k in ("pointwise", "path"))
        else:
            self._pointwise, _, self._path, _ = self._filtered()

    def _filtered(self) -> Filtering:
        seed = int(self._rng.integers(2**62))
        return self._posterior.filtered(self._walker.at.point, self._moves.effort, seed)

    def _proposal(self, z: np.ndarray, is_afresh: bool) -> tuple[np.ndarray, float]:
        """With the log of the ratio of the chances of proposing back and forth."""
        rng, normal = self._rng, self._rng.standard_normal(z.size)
        if not is_afresh:
            reach = 2.5 / math.sqrt(z.size) * 1.3 / self._moves.spread ** rng.random()
            return z + reach * normal, 0.0
        new = _WIDER * normal / math.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
        there, here = (math.log1p(x @ x / (_WIDER**2 * _FREEDOM)) for x in (new, z))
        return new, (_FREEDOM + z.size) / 2 * (there - here)

    def step(self) -> dict[str, Any]:
        walker, total = self._walker, self._posterior.filter.total
        row, z, before = walker.row.copy(), walker.at.z.copy(), float(walker.at.logp)
        is_afresh = self._rng.random() < self._moves.afresh
        new, log_ratio = self._proposal(z, is_afresh)
        log_ratio += walker.move_to(new) - before + self._rng.standard_exponential()
        accepted = False
        if math.isfinite(log_ratio):
            found = self._filtered()
            if found.report[0]:
                walker.places.counts[1] += 1
                walker.places.failure[:] = found.report
            accepted = bool(log_ratio + total(found.pointwise) > total(self._pointwise))
        if accepted:
            self._pointwise, self._path = found.pointwise, found.path
        else:
            walker.row[:] = row
        statistics = {"accepted": accepted, "log_likelihood": total(self._pointwise)}
        if self._tuning:
            return statistics | {"afresh": is_afresh, "jump": ((new - z) ** 2).sum() * accepted}
        return statistics | {"pointwise": self._pointwise, "path": self._path}

    def saved(self, chain: Chain) -> Chain:
        state = {"pointwise": self._pointwise.tolist(), "path": self._path.tolist()}
        return replace(chain, state=state | {"generator": self._rng.bit_generator.state})
