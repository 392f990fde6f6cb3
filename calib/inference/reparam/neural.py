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

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calib.compiler.routine import Native, Routine, add_scaled, copy, dot
from calib.inference.adam import Loss, descend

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


@Routine
def _bend(
    net: _Network, direction: Any, steep: Any, kept: Any, x: Any, log_jacobian: Any, back: int
) -> int:
    """Here the network reads ``x`` itself. The thickness and offset are kept for going back."""
    y = dot(x, direction)
    if back:
        for j in range(_UNITS):
            steep[j] *= y * net.to_middle[j] + (y * kept[1] + 1) * net.to_thickness[j]
        for i in range(x.size):
            x[i] += y * ((kept[0] - 1) * direction[i] + net.slope[i]) + dot(net.inner[i], steep)
        return 0
    copy(net.bias, steep)
    for i in range(x.size):
        add_scaled(steep, x[i], net.inner[i])
    middle, log_thickness = net.offsets[0] + dot(x, net.slope), net.offsets[1]
    for j in range(_UNITS):
        unit = np.sqrt(1 + steep[j] ** 2)
        middle += unit * net.to_middle[j]
        log_thickness += unit * net.to_thickness[j]
        steep[j] /= unit
    kept[0] = np.exp(log_thickness)
    kept[1] = kept[0] * y
    log_jacobian[0] += log_thickness
    add_scaled(x, middle + kept[1] - y, direction)
    return 0


@dataclass(frozen=True)
class NeuralTransform:
    """x = straight + direction * (across - y), where y = direction . straight.

    The network reads ``(x - centre) @ reader``, which does not change along ``direction``.
    """

    direction: np.ndarray
    centre: np.ndarray
    reader: np.ndarray
    network: _Network

    def bind(self, x: np.ndarray, log_jacobian: np.ndarray) -> tuple[Native, Native]:
        """Machine code that bends ``x`` in place; and that then pulls back a gradient there."""
        net, reader = self.network, self.reader
        inner = np.ascontiguousarray(reader @ net.inner)
        slope, shift = reader @ net.slope, self.centre @ reader
        offsets = net.offsets - [shift @ net.slope, 0]
        direct = net._replace(inner=inner, bias=net.bias - shift @ net.inner, slope=slope)
        kept = (np.zeros(_UNITS), np.zeros(2))
        common = (direct._replace(offsets=offsets), self.direction.copy(), *kept, x, log_jacobian)
        return _bend.bind(*common, False), _bend.bind(*common, True)

    def inverse(self, xs: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across = xs @ self.direction
        steep, middle, log_thickness = self.network((xs - self.centre) @ self.reader)
        thickness, offset = np.exp(log_thickness), across - middle
        straight = xs + np.multiply.outer(offset / thickness - across, self.direction)
        push = gradients @ self.direction
        along = np.multiply.outer(push * (thickness - 1), self.direction)
        return straight, gradients + along + self.network.pulled(
            steep, push, offset
        ) @ self.reader.T


@Routine
def _gradient(net: _Network, batch: Any, found: _Network, flat: Any, spare: Any, miss: Any) -> int:
    """The gradient of the Fisher divergence, with its largest terms damped.

    A row of the batch holds the rest, their gradients, the place across, and its gradient.
    """
    inputs, total = net.slope.size, 0.0
    units, steep, mixed, through, d_sums = spare[0], spare[1], spare[2], spare[3], spare[4]
    flat[:] = 0.0
    for row in batch:
        rest, push = row[:inputs], row[-1]
        copy(net.bias, steep)
        for i in range(inputs):
            for j in range(_UNITS):
                steep[j] += rest[i] * net.inner[i, j]
        for j in range(_UNITS):
            units[j] = np.sqrt(1 + steep[j] ** 2)
            steep[j] /= units[j]
        offset = row[-2] - dot(units, net.to_middle) - dot(rest, net.slope) - net.offsets[0]
        log_thickness = dot(units, net.to_thickness) + net.offsets[1]
        thickness = np.exp(min(max(log_thickness, -_MOST_LOG_THICKNESS), _MOST_LOG_THICKNESS))
        stretch, miss_across = push * offset + 1, thickness * push + offset / thickness
        for j in range(_UNITS):
            mixed[j] = push * net.to_middle[j] + stretch * net.to_thickness[j]
            through[j], d_sums[j] = steep[j] * mixed[j], 0.0
        for i in range(inputs):
            miss[i] = row[inputs + i] + rest[i] + push * net.slope[i] + dot(through, net.inner[i])
            for j in range(_UNITS):
                d_sums[j] += miss[i] * net.inner[i, j]
        root = (inputs + miss_across**2 + dot(miss, miss)) ** 0.25
        total += root
        d_middle = -miss_across / thickness
        for j in range(_UNITS):
            d_middle -= push * steep[j] * d_sums[j] * net.to_thickness[j]
        d_middle, d_log = (
            d_middle / root,
            miss_across * (thickness * push - offset / thickness) / root,
        )
        for j in range(_UNITS):
            d_through = d_sums[j] / root
            found.to_middle[j] += d_middle * units[j] + push * steep[j] * d_through
            found.to_thickness[j] += d_log * units[j] + stretch * steep[j] * d_through
            d_units = d_middle * net.to_middle[j] + d_log * net.to_thickness[j]
            d_sums[j] = steep[j] * d_units + d_through * mixed[j] / units[j] ** 3
            found.bias[j] += d_sums[j]
        for i in range(inputs):
            given, d_rest = rest[i], miss[i] / root
            found.slope[i] += d_middle * given + push * d_rest
            for j in range(_UNITS):
                found.inner[i, j] += given * d_sums[j] + d_rest * through[j]
        found.offsets[0] += d_middle
        found.offsets[1] += d_log
    for i in range(flat.size):
        flat[i] /= total
    for i in range(inputs):
        add_scaled(found.inner[i], 2 * _DECAY, net.inner[i])
    add_scaled(found.to_thickness, 200 * _DECAY, net.to_thickness)
    return 0


def _train(start: _Network, data: list[np.ndarray], rng: np.random.Generator) -> _Network:
    """With a learning rate that falls to zero."""
    flat, table, inputs = start.flat(), np.column_stack(data), len(start.slope)
    batch, found = np.zeros((_BATCH, table.shape[1])), np.zeros(flat.size)
    spare = (np.zeros((5, _UNITS)), np.zeros(inputs))
    run = _gradient.bind(start.like(flat), batch, start.like(found), found, *spare)
    rates = np.linspace(_RATE, 0, min(500 + 100 * inputs, 3000))
    descend(Loss(run, flat, batch, found), table, rates, rng)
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
