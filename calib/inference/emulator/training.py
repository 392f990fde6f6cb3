"""From true solves to all that an emulator needs to know."""

from collections.abc import Sequence

import numpy as np

from calib.inference.emulator.emulator import Emulator, Learnt, Link, Reader, Solves
from calib.inference.emulator.network import Weights
from calib.inference.reparam.coordinates import matrix_power
from calib.parallel.executor import Broadcast
from calib.posterior.density import DensityOptions

_OFFSET = 0.03  # As a share of a typical value.
_PROBES = 24  # Solves at which the likelihood's curvature is measured.
_LEAST_IMPORTANCE = 0.02


def importance_of(logp: np.ndarray, size: int) -> np.ndarray:
    """One where the posterior's draws lie, and less the further a point's density is below that."""
    shortfall = np.maximum(logp.max() - logp - size, 0)
    return 1 / (1 + shortfall / max(size + 5, np.quantile(shortfall, 0.3)))


def learn(
    emulator: Broadcast[Emulator],
    data: Sequence[np.ndarray],
    settings: DensityOptions,
    solves: Solves,
    positive: np.ndarray,
    start: Weights,
    steps: int,
    rng: np.random.Generator,
) -> Learnt:
    """``positive`` marks the features that the priors keep above zero."""
    own = emulator.value
    importance = importance_of(solves.softened(settings.softness), own.size)
    solves, importance = (
        solves.rows(importance > _LEAST_IMPORTANCE),
        importance[importance > _LEAST_IMPORTANCE],
    )
    is_central = importance >= np.quantile(importance, 0.3)
    reader, inputs = _reader(solves.features, positive, importance, is_central)
    link = _link(solves.values, is_central, own.lengths, own.n_bounds)
    linked = link.applied(solves.values)
    mean = np.average(linked, axis=0, weights=importance**2)
    blank = Learnt(reader, start, link, mean, np.zeros((own.network.outputs, mean.size)))
    spread = linked[is_central].std(axis=0)
    probes = rng.choice(np.flatnonzero(is_central), _PROBES)
    scale = _sensitivity(own, blank, data, settings, solves.points[probes], linked[probes], spread)
    for i, softness in enumerate(settings.softness, start=mean.size - own.n_bounds):
        # A bound matters as much as the points come near it.
        nearness = np.mean(linked[:, i] > -spread[i])
        scale[i] = np.sqrt(nearness + 1e-4) / max(softness, 0.1 * spread[i])
    scores = _scores((linked - mean) * scale, importance, own.network.outputs, rng)
    rows = importance[:, None]
    basis = np.linalg.lstsq(scores * rows, (linked - mean) * rows, rcond=1e-8)[0]
    weights = own.network.trained(start, inputs, scores, importance, steps, rng)
    return blank._replace(weights=weights, basis=basis)


def _reader(
    features: np.ndarray, positive: np.ndarray, importance: np.ndarray, is_central: np.ndarray
) -> tuple[Reader, np.ndarray]:
    """Each feature or its logarithm, whichever has the lighter tails: there networks go astray."""

    def kurtosis(columns: np.ndarray) -> np.ndarray:
        centred = columns[is_central] - columns[is_central].mean(axis=0)
        return np.mean((centred / (centred.std(axis=0) + 1e-300)) ** 4, axis=0)

    positive = positive & (features > 0).all(axis=0)
    logs = np.log(np.where(positive, features, 1))
    is_log = positive & (kurtosis(logs) < kurtosis(features))
    chosen = np.where(is_log, logs, features)
    centre = np.average(chosen, axis=0, weights=importance**2)
    covariance = np.atleast_2d(np.cov(chosen.T, aweights=importance**2))
    spreads = np.sqrt(np.diag(covariance)) + 1e-12 * np.abs(centre) + 1e-300
    correlation = covariance / spreads / spreads[:, None] + 1e-6 * np.eye(centre.size)
    whitening = matrix_power(correlation, -0.5) / spreads[:, None]
    return Reader(is_log, centre, whitening), (chosen - centre) @ whitening


def _link(values: np.ndarray, is_central: np.ndarray, lengths: list[int], n_bounds: int) -> Link:
    central = values[is_central]
    offset = _OFFSET * np.maximum(np.median(central, axis=0), 0.1 * np.abs(central).mean(axis=0))
    is_log = central.min(axis=0) > -0.1 * offset
    is_log[is_log.size - n_bounds :] = False
    peaks = np.split(central.max(axis=0), np.cumsum(lengths)[:-1])
    is_share = np.concatenate([np.full(own.size, own.max() <= 1) for own in peaks])
    return Link(is_log, is_log & is_share, np.where(is_log, np.maximum(offset, 1e-300), 1.0))


def _sensitivity(
    emulator: Emulator,
    blank: Learnt,
    data: Sequence[np.ndarray],
    settings: DensityOptions,
    points: np.ndarray,
    linked: np.ndarray,
    spread: np.ndarray,
) -> np.ndarray:
    """How much an error in each linked value moves the log-likelihood, as weighted in the fit.

    It is the root of the curvature plus the squared slope: for a model that fits, of twice the
    Fisher information. It is measured, so that any family will do.
    """
    found, reach = [], 0.3 * spread + 1e-300
    for point, values in zip(points, linked, strict=True):
        ahead, behind = (
            emulator.using(blank._replace(mean=values + s * reach), data).slope_by_linked(
                point, settings
            )
            for s in (1, -1)
        )
        found.append(np.abs(ahead - behind) / (2 * reach) + ((ahead + behind) / 2) ** 2)
    table = np.ma.masked_invalid(found)
    return np.sqrt(np.ma.filled(table.mean(axis=0), 0.0)) * (spread > 0)


def _scores(
    centred: np.ndarray, importance: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The first principal components, by subspace iteration (Halko et al. 2011)."""
    weighted = centred * importance[:, None]
    axes = rng.normal(size=(centred.shape[1], min(count + 10, centred.shape[1])))
    for _ in range(3):
        axes = np.linalg.qr(weighted.T @ (weighted @ axes))[0]
    turned = weighted @ axes
    return centred @ (axes @ np.linalg.eigh(turned.T @ turned)[1][:, ::-1][:, :count])
