"""How far a draw's simulated observations are from the data, for ABC."""

from collections.abc import Callable, Mapping

import numpy as np

from calib.ode.options import Control
from calib.posterior.density import Density
from calib.posterior.problem import Problem

Distance = Callable[[Mapping[str, np.ndarray], Mapping[str, np.ndarray]], float]


class SimulatedDistance:
    """Simulates the targets' observations at a point, and measures how far they are off."""

    def __init__(self, problem: Problem, density: Density, distance: Distance | None) -> None:
        self.density, self.distance = density, distance
        self.terms = [term.detached() for term in problem.terms]
        self.errors = {term.name for term in problem.terms if term.is_error}
        self.bounds = {term.name for term in problem.terms if term.is_constraint}

    def __call__(self, point: np.ndarray, seed: int, control: Control) -> tuple[float, float]:
        """The distance, which is NaN if the solve failed; and the log prior."""
        found = self.density.terms(point, control._replace(seed=seed))
        if found.report[0]:
            return np.nan, found.log_prior
        rng, simulated, total = np.random.default_rng([seed, 1]), {}, 0.0
        for term, modelled, pointwise in zip(
            self.terms, found.modelled, found.pointwise, strict=True
        ):
            if term.name in self.bounds:
                if term.weight and pointwise.any():
                    return np.inf, found.log_prior
                continue
            arguments = term.arguments(modelled)
            with np.errstate(all="ignore"):
                values = arguments["model"]
                if term.name not in self.errors:
                    values = np.asarray(term.target.draw(rng, **arguments), dtype=float)
                simulated[term.name] = values
                if term.weight and not self.distance:
                    error = term.target.abc_distance(term.observed, values, arguments)
                    total += term.target.weight * error
        if self.distance:
            observed = {t.name: t.observed for t in self.terms if t.name in simulated}
            total = float(self.distance(simulated, observed))
        return total, found.log_prior
