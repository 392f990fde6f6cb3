"""Climbs from many starts, and tells the tops that they reach apart."""

from typing import NamedTuple

import numpy as np

from calib.parallel.executor import Broadcast, Executor
from calib.workflow.estimate.surface import Summit, Surface

ROUGH, FINE = 1e-5, 1e-8  # Gains in log-likelihood that are not worth a further step.
LEVEL = 0.005  # A difference in log-likelihood that counts as none.
_SCREENED = 240


class LocalOptimum(NamedTuple):
    top: Summit
    starts: int
    is_settled: bool


def _heights(xs: np.ndarray, surface: Broadcast[Surface]) -> list[np.ndarray]:
    return [np.array([surface.value.height(x) for x in xs])]


def starting_points(
    surface: Broadcast[Surface], draws: np.ndarray, count: int, executor: Executor
) -> np.ndarray:
    """Half are the best of some draws from the priors, and half are any that are possible."""
    own = surface.value
    xs = np.vstack([own.centre, draws / own.units]).clip(own.low, own.high)
    xs = xs[np.isfinite(xs).all(axis=1)]
    for screened in (max(_SCREENED, 2 * count), len(xs)):
        (heights,) = executor.in_batches(_heights, xs[:screened], surface)  # type: ignore[arg-type]
        if (possible := np.flatnonzero(heights > -np.inf)).size >= count:
            break
    best = possible[np.argsort(-heights[possible], kind="stable")[: (count + 1) // 2]]
    return xs[[*best, *np.setdiff1d(possible, best)][:count]]


def climb(x: np.ndarray, surface: Broadcast[Surface]) -> Summit:
    own = surface.value
    return own.climbed(own.slope, x, np.diag(1.0 * own.is_free), ROUGH)


def polish(top: Summit, surface: Broadcast[Surface]) -> tuple[Summit, bool]:
    return surface.value.polished(top, FINE)


def distinct(
    surface: Surface, found: list[LocalOptimum], level: float = LEVEL
) -> list[LocalOptimum]:
    """Best first. Those within ``level`` in height may be one."""
    kept: list[LocalOptimum] = []
    for new in sorted(found, key=lambda one: -one.top.height):
        for i, old in enumerate(kept):
            if old.top.height - new.top.height < level and _are_joined(
                surface, old.top, new.top, level
            ):
                kept[i] = old._replace(starts=old.starts + new.starts)
                break
        else:
            kept += [new] * bool(new.top.height > -np.inf)
    return kept


def _are_joined(surface: Surface, one: Summit, other: Summit, level: float) -> bool:
    """Whether no valley lies between them. A ridge may be curved, so the way across is sought in
    the planes that lie square to the straight line."""
    line, x = other.x - one.x, one.x
    across = np.diag(1.0 * surface.is_free) - np.outer(line, line) / (line @ line + 1e-300)
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        x = x + (share - (x - one.x) @ line / (line @ line + 1e-300)) * line
        if surface.height(x) < other.height - level:
            x, height, _ = surface.climbed(surface.slope, x, 0.01 * across, level / 1000)
            if height < other.height - level:
                return False
    return True
