"""The posterior with a network in place of the solve.

The network gives the modelled observations and each bound's excess. The priors, the likelihoods
and arguments that need no solve, such as a dispersion, are the true ones.
"""

import math
from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from calib.compiler.function import Function
from calib.compiler.kernel import pack
from calib.compiler.rough import RoughBuilder
from calib.compiler.translate import has_loops, shape_of
from calib.inference.emulator.network import WIDTH, ResidualNetwork, Weights
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density, DensityOptions, LogDensity
from calib.posterior.posterior_graph import PosteriorGraph

_FEWEST_COMPONENTS = 32
_NEAR_ZERO = 1e-3  # As a share of the offset: how close a value may come to the end of its range.


class Reader(NamedTuple):
    """From the parameters' values to the network's inputs. Arrays or symbols."""

    is_log: Any
    centre: Any
    whitening: Any


class Link(NamedTuple):
    """Makes modelled values smoother in the parameters. Arrays or symbols, an entry a value.

    With w = value + offset, it is log(w) for a count, the logit of w / (1 + 2 offset) for a share,
    and the value itself if that may be negative.
    """

    is_log: Any
    is_share: Any
    offset: Any

    def applied(self, values: np.ndarray) -> np.ndarray:
        w = np.maximum(values, 0) + self.offset
        left = 1 - self.is_share * np.minimum(w, 1 + self.offset) / (1 + 2 * self.offset)
        return np.where(self.is_log, np.log(w / left), values)

    def undone(self, linked: Variable) -> Variable:
        odds, least = pt.exp(linked * self.is_log), _NEAR_ZERO * self.offset
        w = odds / (1 + self.is_share / (1 + 2 * self.offset) * odds)
        most = pt.switch(self.is_share, 1 - pt.maximum(least, 1e-12), np.inf)
        return pt.switch(self.is_log, pt.clip(w - self.offset, least, most), linked)


class Learnt(NamedTuple):
    """The linked values are ``mean + weights(inputs) @ basis``."""

    reader: Reader
    weights: Weights
    link: Link
    mean: Any
    basis: Any

    def flat(self) -> list[Any]:
        return [*self.reader, *self.weights, *self.link, self.mean, self.basis]


class Solves(NamedTuple):
    """True solves, a row each. ``logp`` is without the bounds, whose excess ends the ``values``."""

    points: np.ndarray
    logp: np.ndarray
    features: np.ndarray  # The values of the parameters that a solve depends on.
    values: np.ndarray

    def rows(self, which: Any) -> "Solves":
        return Solves(*(column[which] for column in self))

    def softened(self, softness: np.ndarray) -> np.ndarray:
        """The log density that chains see."""
        excess = self.values[:, self.values.shape[1] - softness.size :]
        found = self.logp - 0.5 * ((np.maximum(excess, 0) / softness) ** 2).sum(axis=1)
        return np.where(np.isfinite(found), found, -np.inf)


class Emulator(LogDensity):
    """Compiled when made. `using` gives it what it has learnt."""

    def __init__(self, graph: PosteriorGraph) -> None:
        self.size, self.n_bounds = graph.point.type.shape[0], graph.n_bounds
        values = list(graph.values.values())
        counted = [bool(term.weight and not term.is_constraint) for term in graph.terms]
        # The arguments to learn, by term.
        self.keys = [
            [k for k, v in own.items() if counts and (k == "model" or _needs_solve(v, values))]
            for own, counts in zip(graph.modelled, counted, strict=True)
        ]
        learnt = [own[k] for own, keys in zip(graph.modelled, self.keys, strict=True) for k in keys]
        read = set(ancestors([*learnt, graph.score(graph.modelled).excess], blockers=values))
        features = pack([value for value in values if value in read] or values)
        self._features = Function([graph.point], [features])
        self.lengths = [math.prod(shape_of(value)) for value in learnt] + [1] * self.n_bounds
        inputs, outputs = shape_of(features)[0], max(sum(self.lengths), 1)
        self.network = ResidualNetwork(inputs, min(outputs, max(_FEWEST_COMPONENTS, 2 * inputs)))

        def symbol(*shape: int) -> Variable:
            return pt.tensor(dtype="float64", shape=shape)

        known = Learnt(
            Reader(symbol(inputs), symbol(inputs), symbol(inputs, inputs)),
            self.network.symbols(),
            Link(symbol(outputs), symbol(outputs), symbol(outputs)),
            symbol(outputs),
            symbol(self.network.outputs, outputs),
        )
        is_log, centre, whitening = known.reader
        features = pt.switch(is_log, pt.log(pt.switch(is_log, features, 1)), features)
        linked = known.mean + known.weights((features - centre) @ whitening) @ known.basis
        emulated, edges = known.link.undone(linked), np.cumsum([0, *self.lengths]).tolist()
        pieces = (emulated[start:stop] for start, stop in pairwise(edges))
        total = graph.score(
            [
                {key: next(pieces) if key in keys else value for key, value in own.items()}
                for own, keys in zip(graph.modelled, self.keys, strict=True)
            ]
        ).total
        power, excess = symbol(), emulated[outputs - self.n_bounds :]
        logp = graph.log_prior + power * total - graph.ramp(excess)
        self.data, self.no_gradient = [], ""
        try:
            slopes = pytensor.grad(logp, [graph.point, known.mean], disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError) as error:
            self.no_gradient = str(error).strip().splitlines()[0]
            return
        results = [logp, pt.zeros(3), excess, *slopes]
        arguments = [*graph.inputs, power, *known.flat()]
        self._value = self._with_gradient = Function(
            arguments, results, width=WIDTH, builds=RoughBuilder
        )

    def using(self, learnt: Learnt, data: Sequence[np.ndarray], power: float = 1.0) -> "Emulator":
        """With the likelihood raised to a ``power``. ``data`` are the true density's."""
        other = copy(self)
        other.data = [*data, np.array(power), *learnt.flat()]
        return other

    def load(self) -> None:
        """Fills the cache, so that workers need not compile."""
        self._value.load()
        self.network.load()

    def features(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._features(point)[0] for point in points])

    def slope_by_linked(self, point: np.ndarray, settings: DensityOptions) -> np.ndarray:
        return self._value(point, *settings, *self.data)[-1]


def _needs_solve(argument: Variable, values: Sequence[Variable]) -> bool:
    """Or anything else that the compiler has no loops for, which may lack a gradient."""
    return not all(map(has_loops, toposort([argument], blockers=values)))


def solve_all(
    points: np.ndarray, density: Broadcast[Density], emulator: Broadcast[Emulator], control: Any
) -> list[np.ndarray]:
    """The columns of `Solves`, after the points."""
    rows = []
    for point in points:
        found = density.value.terms(point, control)
        pairs = zip(found.modelled, emulator.value.keys, strict=True)
        values = np.concatenate([*(own[key] for own, keys in pairs for key in keys), found.excess])
        logp = -np.inf if found.report[0] else found.log_prior + found.log_likelihood
        rows.append((logp, values if values.size else [0.0]))
    logps, tables = map(np.array, zip(*rows, strict=True))
    return [logps, emulator.value.features(points), tables]
