"""A change of variables that straightens one curved ridge.

Data fix a few combinations of an epidemic model's parameters tightly, such as the growth rate,
and leave the rest to the priors. The posterior is then a thin curved sheet, along which no
linear metric lets a sampler take long steps. A bend picks the direction across the sheet, and
measures it from the sheet's middle in units of its thickness:

    across = middle(rest) + thickness(rest) * y

Both functions come from one small neural network. It is fitted to the gradients that NUTS has
computed anyway, by making those of the new variables look like a standard normal's (the Fisher
divergence). Each gradient gives the sheet's slope in every direction, so few are needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_UNITS = 32
_BATCH, _RATE = 128, 0.015
_DECAY = 3e-4
_MOST_LOG_THICKNESS = 30.0


class _Network(NamedTuple):
    inner: np.ndarray  # By input and unit.
    bias: np.ndarray
    to_middle: np.ndarray
    to_thickness: np.ndarray
    slope: np.ndarray
    offsets: np.ndarray  # Of the middle, and of the logarithm of the thickness.

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: np.ndarray) -> "_Network":
        pieces = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return _Network(
            *(piece.reshape(part.shape) for piece, part in zip(pieces, self, strict=True))
        )

    def __call__(self, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The units' slopes, the middle, and the logarithm of the thickness."""
        sums = rest @ self.inner + self.bias
        units = np.sqrt(1 + sums**2)  # Unlike tanh, it keeps its slope beyond the points seen.
        middle = units @ self.to_middle + rest @ self.slope + self.offsets[0]
        return sums / units, middle, units @ self.to_thickness + self.offsets[1]

    def pulled(self, steep: np.ndarray, push: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What the gradient across, ``push``, and the Jacobian add to the gradient of the rest."""
        push, stretch = push[..., None], (push * offset + 1)[..., None]
        through = steep * (push * self.to_middle + stretch * self.to_thickness)
        return push * self.slope + through @ self.inner.T


@dataclass(frozen=True)
class NeuralTransform:
    """x = straight + direction * (across - y), where y = direction . straight.

    The network reads ``(x - centre) @ reader``, which does not change along ``direction``.
    """

    direction: np.ndarray
    centre: np.ndarray
    reader: np.ndarray
    network: _Network

    def forward(
        self, straight: np.ndarray
    ) -> tuple[np.ndarray, float, Callable[[np.ndarray], np.ndarray]]:
        """The point, the log Jacobian, and the map from its gradient to that of ``straight``."""
        y = straight @ self.direction
        steep, middle, log_thickness = self.network((straight - self.centre) @ self.reader)
        thickness = np.exp(log_thickness)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            return self._pulled(gradient, steep, thickness, thickness * y)

        return (
            straight + self.direction * (middle + thickness * y - y),
            float(log_thickness),
            pull_back,
        )

    def _pulled(
        self, gradient: np.ndarray, steep: np.ndarray, thickness: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        push = gradient @ self.direction
        along = np.multiply.outer(push * (thickness - 1), self.direction)
        return gradient + along + self.network.pulled(steep, push, offset) @ self.reader.T

    def inverse(self, xs: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across = xs @ self.direction
        steep, middle, log_thickness = self.network((xs - self.centre) @ self.reader)
        thickness, offset = np.exp(log_thickness), across - middle
        straight = xs + np.multiply.outer(offset / thickness - across, self.direction)
        return straight, self._pulled(gradients, steep, thickness, offset)


def _gradient(
    flat: np.ndarray,
    shape: _Network,
    rest: np.ndarray,
    pulls: np.ndarray,
    across: np.ndarray,
    push: np.ndarray,
) -> np.ndarray:
    """The gradient of the Fisher divergence, with its largest terms damped."""
    net = shape.like(flat)
    steep, middle, log_thickness = net(rest)
    units = np.sqrt(1 + (rest @ net.inner + net.bias) ** 2)
    thickness = np.exp(np.clip(log_thickness, -_MOST_LOG_THICKNESS, _MOST_LOG_THICKNESS))
    offset = across - middle
    stretch = push * offset + 1
    mixed = np.outer(push, net.to_middle) + np.outer(stretch, net.to_thickness)
    through = steep * mixed
    miss_across = thickness * push + offset / thickness
    miss_rest = pulls + rest + np.outer(push, net.slope) + through @ net.inner.T
    size = np.sqrt(rest.shape[1] + miss_across**2 + np.einsum("ij,ij->i", miss_rest, miss_rest))

    weight = 1 / (np.sqrt(size) * np.sqrt(size).sum())
    d_across, d_rest = weight * miss_across, weight[:, None] * miss_rest
    d_through = d_rest @ net.inner
    d_mixed = steep * d_through
    d_middle = -(d_mixed @ net.to_thickness) * push - d_across / thickness
    d_log = d_across * (thickness * push - offset / thickness)
    d_units = np.outer(d_middle, net.to_middle) + np.outer(d_log, net.to_thickness)
    d_sums = steep * d_units + d_through * mixed / (units * units**2)
    gradient = _Network(
        rest.T @ d_sums + d_rest.T @ through + 2 * _DECAY * net.inner,
        d_sums.sum(axis=0),
        d_middle @ units + push @ d_mixed,
        d_log @ units + stretch @ d_mixed + 200 * _DECAY * net.to_thickness,
        d_middle @ rest + push @ d_rest,
        np.array([d_middle.sum(), d_log.sum()]),
    )
    return gradient.flat()


def _train(start: _Network, data: list[np.ndarray], rng: np.random.Generator) -> _Network:
    """Adam on small batches, with a learning rate that falls to zero."""
    flat, count = start.flat(), min(500 + 100 * len(start.slope), 3000)
    mean, square = np.zeros_like(flat), np.zeros_like(flat)
    for i, batch in enumerate(rng.integers(len(data[0]), size=(count, _BATCH)), start=1):
        gradient = _gradient(flat, start, *(column[batch] for column in data))
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        step = mean / (1 - 0.9**i) / (np.sqrt(square / (1 - 0.99**i)) + 1e-10)
        flat = flat - _RATE * (1 - i / count) * step
    return start.like(flat)


def fit_neural(xs: np.ndarray, gradients: np.ndarray, rng: np.random.Generator) -> NeuralTransform:
    """Straighten the direction in which the gradients are least like a normal distribution's."""
    centre = xs.mean(axis=0)
    centred = xs - centre
    unexplained = gradients - centred @ np.linalg.lstsq(centred, gradients)[0]
    axes = np.linalg.eigh(np.cov(unexplained.T))[1]
    direction, others = axes[:, -1], axes[:, :-1]
    variances, turned = np.linalg.eigh(np.atleast_2d(np.cov((centred @ others).T)))
    spreads = np.sqrt(np.maximum(variances, 1e-12 * variances.max()))
    reader = others @ turned / spreads
    rest, pulls = centred @ reader, gradients @ others @ turned * spreads

    # The fit starts from the best plane, and works in units of the scatter around it.
    across = xs @ direction
    slope = np.linalg.lstsq(rest, across - across.mean())[0]
    scatter = across - across.mean() - rest @ slope
    unit, push = scatter.std(), gradients @ direction
    start = _Network(
        rng.normal(size=(rest.shape[1], _UNITS)) * 0.5 / np.sqrt(rest.shape[1]),
        rng.normal(size=_UNITS) * 0.7,
        np.zeros(_UNITS),
        np.zeros(_UNITS),
        np.zeros(rest.shape[1]),
        np.array([0, -0.5 * np.log(unit * push.std())]),
    )
    net = _train(start, [rest, pulls + np.outer(push, slope), scatter / unit, push * unit], rng)
    net = net._replace(
        to_middle=unit * net.to_middle,
        slope=unit * net.slope + slope,
        offsets=np.array([unit * net.offsets[0] + across.mean(), net.offsets[1] + np.log(unit)]),
    )
    return NeuralTransform(direction, centre, reader, net)
