"""Where ABC-SMC draws next, and the weights that correct for it."""

import numpy as np
from scipy.special import logsumexp

_SHRINK, _WIDEN = 0.6, 0.85  # Of the particles towards their mean, and of the kernel's variance.
_MOST_CENTRES = 500


class Proposal:
    """Normal kernels around weighted particles, together a little wider than the particles."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
        shares = weights / weights.sum()
        mean, covariance = shares @ points, np.atleast_2d(np.cov(points.T, aweights=shares))
        self.root = np.linalg.cholesky(_WIDEN * covariance + 1e-3 * np.diag(covariance.diagonal()))
        centres = points[rng.choice(len(points), _MOST_CENTRES, p=shares)]
        self.centres = mean + _SHRINK * (centres - mean)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        around = self.centres[rng.integers(len(self.centres), size=count)]
        return around + rng.standard_normal(around.shape) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        x, centres = (np.linalg.solve(self.root, a.T).T for a in (points, self.centres))
        squares = (x**2).sum(axis=1)[:, None] - 2 * x @ centres.T + (centres**2).sum(axis=1)
        volume = np.log(self.root.diagonal()).sum() + x.shape[1] * np.log(2 * np.pi) / 2
        return logsumexp(-squares / 2, axis=1) - np.log(len(centres)) - volume


def importance(
    points: np.ndarray,
    log_prior: np.ndarray,
    from_prior: int,
    proposals: list[tuple[int, Proposal]],
) -> np.ndarray:
    """The prior's density over that of all the draws made."""
    parts = [np.log(from_prior) + log_prior]
    parts += [np.log(count) + proposal.log_density(points) for count, proposal in proposals]
    return np.exp(log_prior - logsumexp(parts, axis=0))


def enough(weights: np.ndarray, effective: float) -> int:
    """How many of the first weights are worth this many equal ones; zero if all are not."""
    worth = np.cumsum(weights) ** 2 / np.maximum(np.cumsum(weights**2), 1e-300) * (1 + 1e-9)
    return int(np.argmax(worth >= effective)) + 1 if (worth >= effective).any() else 0
