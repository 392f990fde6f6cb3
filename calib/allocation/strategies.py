"""The strategies, and the points at which they reach herd immunity."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from calib.allocation import search
from calib.allocation.draws import Values, thinned
from calib.allocation.objective import AllocationModel
from calib.errors import ModelError

NAMED = ("min_reff", "high_risk", "hybrid", "all")

# Many starts are tried on a few draws, the best is refined on more, and all draws judge it.
_EXPLORING_DRAWS, _REFINING_DRAWS = 8, 64
_REFF_STARTS, _OUTCOME_STARTS = 4, 8
# Reff is exact, whereas an outcome carries the solver's error.
_REFF_TOLERANCE, _OUTCOME_TOLERANCE = 1e-12, 1e-8


class Unreachable(ModelError):
    """Reff stays above 1."""


class CoveragePlan(NamedTuple):
    coverage: np.ndarray
    converged: bool = True


class Planner:
    """Chooses one allocation for all ``draws``.

    Herd immunity is reached when Reff is at most 1 in the share ``probability`` of them.
    """

    def __init__(
        self, reading: AllocationModel, draws: Sequence[Values], probability: float
    ) -> None:
        self.reading, self.draws, self.probability = reading, draws, probability
        self.groups, self.groups_vary = reading.groups(thinned(draws, _REFINING_DRAWS))

    def reff(self, plan: CoveragePlan) -> float:
        (by_draw,) = self.reading.objective("reff", plan.coverage, self.draws)
        return float(np.quantile(by_draw, self.probability))

    def plan(
        self, strategy: str, uptake: float | None, near: CoveragePlan | None = None
    ) -> CoveragePlan:
        """``near`` is the answer to a close question, from which one descent will do."""
        groups = self.groups
        if strategy == "all" or uptake is None:
            return CoveragePlan(groups.upper)
        groups.require_feasible(uptake)
        if strategy == "high_risk":
            return CoveragePlan(groups.by_risk(groups.lower, uptake))
        if strategy == "hybrid":
            return self._hybrid(uptake)
        if not groups.has_choice(uptake):
            return CoveragePlan(groups.nearest(groups.lower, uptake))
        if strategy == "min_reff":
            starts = [near.coverage] if near else search.spread(groups, _REFF_STARTS)
            return self._least("reff", uptake, starts, [], _REFF_TOLERANCE)
        rivals = []
        for name in ("min_reff", "high_risk", "hybrid"):
            with suppress(ModelError):  # Each may not exist for this model or uptake.
                rivals.append(self.plan(name, uptake).coverage)
        starts = search.spread(groups, _OUTCOME_STARTS)
        outcome = strategy.removeprefix("min_")
        return self._least(outcome, uptake, starts, rivals, _OUTCOME_TOLERANCE)

    def _least(
        self,
        name: str,
        uptake: float,
        starts: list[np.ndarray],
        rivals: list[np.ndarray],
        tolerance: float,
    ) -> CoveragePlan:
        """The least mean over the draws that was found, which is no more than any rival's."""

        def descend(most_draws: int, points: list[np.ndarray]) -> search.Found:
            draws = thinned(self.draws, most_draws)

            def mean(coverage: np.ndarray) -> tuple[float, np.ndarray]:
                value, slope = self.reading.objective(name, coverage, draws, gradient=True)
                return value.mean(), slope.mean(axis=0)

            return search.least(mean, self.groups, uptake, points, tolerance)

        def best(points: list[np.ndarray]) -> np.ndarray:
            if len(points) == 1:
                return points[0]
            return min(points, key=lambda v: self.reading.objective(name, v, self.draws)[0].mean())

        found = descend(_EXPLORING_DRAWS, rivals + starts)
        if len(self.draws) <= _EXPLORING_DRAWS:
            return CoveragePlan(found.coverage, found.converged)
        leading = best([found.coverage, *rivals])
        refined = descend(_REFINING_DRAWS, [leading])
        return CoveragePlan(best([refined.coverage, leading]), refined.converged)

    def _hybrid(self, uptake: float) -> CoveragePlan:
        try:
            base = self.threshold("min_reff")
        except Unreachable as error:
            raise Unreachable(f"The hybrid strategy starts from herd immunity. {error}") from None
        needed = self.groups.uptake(base.coverage)
        if uptake < needed - 1e-6:
            raise Unreachable(
                f"The hybrid strategy starts from the herd-immunity threshold, which takes an "
                f"uptake of {np.ceil(needed * 100) / 100:g}%, so {uptake:g}% does not reach it. "
                "Raise the uptake, or choose another strategy."
            )
        return base._replace(coverage=self.groups.by_risk(base.coverage, uptake))

    def threshold(self, strategy: str) -> CoveragePlan:
        """The strategy's allocation at the least uptake that gives herd immunity."""
        groups = self.groups
        least, most = groups.uptake(groups.lower), groups.uptake(groups.upper)
        if (reff := self.reff(CoveragePlan(groups.upper))) > 1:
            raise Unreachable(
                "The herd-immunity threshold is unreachable: with every group at its upper "
                f"bound, an uptake of {most:.4g}%, {self._called} is still {reff:.4g}. It needs a "
                "better vaccine, higher bounds or less transmission."
            )
        if strategy == "all":
            return CoveragePlan(groups.upper)
        if self.reff(CoveragePlan(groups.lower)) <= 1:
            return CoveragePlan(groups.lower)

        def at(uptake: float, near: CoveragePlan | None) -> tuple[CoveragePlan, float]:
            plan = self.plan(_at_threshold(strategy), uptake, near)
            return plan, self.reff(plan)

        return _crossing(at, least, most)[1]

    @property
    def _called(self) -> str:
        return f"the {100 * self.probability:g}% quantile of Reff" if self.draws[1:] else "Reff"

    def with_value(self, name: str, value: float) -> "Planner":
        """The same question, with one parameter changed in every draw."""
        draws = [{**draw, name: np.full_like(draw[name], value)} for draw in self.draws]
        return Planner(self.reading, draws, self.probability)

    def solve(
        self, strategy: str, uptake: float | None, name: str, low: float, high: float
    ) -> tuple[float, CoveragePlan]:
        """The value of a parameter at which Reff is 1, the allocation being chosen anew."""

        def at(value: float, near: CoveragePlan | None) -> tuple[CoveragePlan, float]:
            planner = self.with_value(name, value)
            plan = planner.plan(_at_threshold(strategy), uptake, near)
            return plan, planner.reff(plan)

        ends = {value: at(value, None) for value in (low, high)}
        reffs = [reff for _, reff in ends.values()]
        found = (
            f"{self._called} is {reffs[0]:.4g} at {name}={low:g} and {reffs[1]:.4g} at "
            f"{name}={high:g}. Widen that range, or change the uptake."
        )
        if min(reffs) > 1:
            raise Unreachable(f"The herd-immunity threshold is unreachable: {found}")
        if max(reffs) <= 1:
            raise ModelError(f"There is herd immunity at both ends of the range: {found}")
        outside, inside = (low, high) if reffs[0] > 1 else (high, low)
        return _crossing(lambda x, near: ends.get(x) or at(x, near), outside, inside)


def _at_threshold(strategy: str) -> str:
    """At its threshold the hybrid has no doses to spare."""
    return "min_reff" if strategy == "hybrid" else strategy


def _crossing(
    at: Callable[[float, CoveragePlan | None], tuple[CoveragePlan, float]],
    outside: float,
    inside: float,
) -> tuple[float, CoveragePlan]:
    """The point nearest to ``outside``, where Reff is above 1, at which it is at most 1."""

    def find(follow: bool) -> tuple[float, CoveragePlan, float]:
        tried: list[tuple[float, CoveragePlan, float]] = []

        def excess(point: float) -> float:
            tried.append((point, *at(point, tried[-1][1] if follow and tried[2:] else None)))
            return tried[-1][2] - 1 + 1e-12  # So that the search ends between two of its points.

        brentq(excess, outside, inside, xtol=1e-8 * abs(inside - outside))
        return min((one for one in tried if one[2] <= 1), key=lambda one: abs(one[0] - outside))

    # Following one minimum from point to point is quick, but may miss a lower one.
    point, plan, reff = find(follow=True)
    if at(point, None)[1] < reff - 1e-7:
        point, plan, _ = find(follow=False)
    return point, plan
