"""ABC as a sampler, with its verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.errors import ModelError
from calib.inference.abc.particles import Accepted, ParticleSearch
from calib.inference.abc.settings import ABC
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.protocol import Pilot, Samples
from calib.posterior.problem import Problem
from calib.posterior.solver_error import RELATIVE_AT_DRAWS, to_check
from calib.results.convergence import MOST_FAILED

_FEW_KEPT = 200


class ABCSampler:
    approximate, wants_gradient = True, False
    detachable = False  # It draws from the priors, which workers are not sent.

    def workers(self, config: Config) -> int:
        return config.sampler.draws

    def prepare(self, problem: Problem, config: Config, room: int) -> Config:
        if config.sampler._kept > room:
            raise ModelError(f"At most {room:,} draws of this study fit in memory. Lower keep.")
        return config

    def draws_made_and_asked(self, config: Config, earlier: Mapping[str, Any]) -> tuple[int, int]:
        return earlier["budget"]["draws"], config.sampler.draws

    def pilot(self, context: Context, seconds_per_solve: float) -> Pilot:
        return Pilot(context.config.sampler.draws * seconds_per_solve * np.array([0.7, 1.5]))

    def compile(self, context: Context) -> None:
        """The density is all that it needs."""

    def sample(self, context: Context) -> Samples:
        settings, is_solved = context.config.sampler, bool(context.problem.system.rates)
        context.open_journal()
        if is_solved:
            points = context.density.value.unconstrain(context.prior_draws[:8])
            context.choose_tolerance(points, relative=True)
        with context.timed("sampling"):
            accepted = ParticleSearch(context).run()
        kept = accepted.particles
        error = context.solver_error(to_check(kept.point), relative=True) if is_solved else 0
        about = {
            "chains": 1,
            "draws": len(kept.seed),
            "effective_draws": accepted.effective,
            "threshold": accepted.threshold,
            "thresholds": accepted.thresholds,
            "distance": "custom" if settings.distance else "default",
            "budget": {"draws": settings.draws},
        }
        solver = {"relative_error": error, "solves": accepted.solves, "failed": accepted.failed}
        columns = {name: getattr(kept, name)[None] for name in ("point", "seed", "distance")}
        return Samples(columns, *_judge(accepted, settings, error), about, solver)


def _judge(accepted: Accepted, sampler: ABC, error: float) -> tuple[list[str], list[str]]:
    """Problems and warnings."""
    problems, warnings, kept = [], [], len(accepted.particles.seed)
    goal = getattr(sampler, "threshold", None)
    if goal is not None and accepted.threshold > goal:
        problems.append(
            f"The distance came down to {accepted.threshold:.4g}, not to the {goal:g} asked for. "
            "Allow more draws, or a higher threshold."
        )
    if accepted.effective < 0.99 * kept:
        problems.append(
            f"The effective sample size is {accepted.effective:.0f}, below the {kept} draws to be "
            "kept. Allow more draws."
        )
    if error > RELATIVE_AT_DRAWS:
        problems.append(
            f"The solver's error moves the modelled values by {error:.1%}. Give the Solver a "
            "smaller tolerance."
        )
    if accepted.failed:
        many = accepted.failed > MOST_FAILED * accepted.solves
        warnings.append(
            f"{accepted.failed:,} of {accepted.solves:,} draws could not be simulated and were "
            f"rejected{', which may cut off part of the posterior' * many}."
        )
    if kept < _FEW_KEPT:
        warnings.append(f"With {kept} draws kept, the ends of the 95% intervals are rough.")
    return problems, warnings
