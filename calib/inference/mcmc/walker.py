"""A place in a density, as a sampler sees it: in learnt coordinates, and as machine code."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from calib.compiler.routine import in_turn
from calib.inference.reparam.coordinates import Coordinates
from calib.posterior.density import DensityOptions, LogDensity, Places


class Position(NamedTuple):
    """Views of one row of numbers, or of a table of such rows."""

    z: np.ndarray
    slope: np.ndarray  # The gradient by z.
    log_jacobian: np.ndarray
    lp: np.ndarray
    point: np.ndarray
    gradient: np.ndarray
    excess: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, size: int) -> "Position":
        edges = np.cumsum([0, size, size, 1, 1, size, size]).tolist()
        return cls(*(rows[..., a:b] for a, b in zip(edges, [*edges[1:], None], strict=True)))

    @property
    def logp(self) -> np.ndarray:
        """The log density of z."""
        return (self.lp + self.log_jacobian)[..., 0]


class Walker:
    """``evaluate`` fills ``row`` from the z in it. It is of use while `EXCLUSIVE` is held."""

    def __init__(
        self, density: LogDensity, coordinates: Coordinates, settings: DensityOptions, slope: bool
    ) -> None:
        self.size = density.size
        self.row = np.zeros(4 * density.size + 2 + density.n_bounds)
        at = self.at = Position.of(self.row, density.size)
        self.places = Places(at.point, at.lp, at.excess, at.gradient, np.zeros(2), np.zeros(3))
        forward, back = coordinates.bind(at.z, at.point, at.log_jacobian, at.gradient, at.slope)
        self.evaluate = in_turn(
            [forward, density.bind(settings, self.places, slope), back][: 2 + slope]
        )

    def move_to(self, z: np.ndarray) -> float:
        self.at.z[:] = z
        self.evaluate()
        return float(self.at.logp)

    def start_at(self, z: np.ndarray) -> None:
        """Without counting the solve, which would make counts depend on where tasks are cut."""
        self.move_to(z)
        self.places.counts[:] = 0

    @property
    def counts(self) -> Counter[str]:
        return Counter(dict(zip(("solves", "failed"), map(int, self.places.counts), strict=True)))

    @property
    def failure(self) -> np.ndarray | None:
        """The solver's report on the last solve that failed."""
        return self.places.failure.copy() if self.places.counts[1] else None
