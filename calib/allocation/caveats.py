"""What a reader of an allocation must be told."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.allocation.strategies import CoveragePlan, Planner
from calib.errors import listing
from calib.posterior.problem import Problem
from calib.results.trace import Trace


@dataclass
class Caveats:
    notes: list[str]
    synthetic: bool
    warnings: list[str] = field(default_factory=list)


def review_fit(problem: Problem, trace: Trace, unfitted: Sequence[str], caveats: Caveats) -> None:
    record = trace.record
    caveats.synthetic |= trace.synthetic
    caveats.notes += [note for note in record["notes"] if note not in caveats.notes]
    caveats.warnings += [] if record["converged"] else [f"The fit: {trace.verdict()}"]
    caveats.warnings += [f"The fit: {message}" for message in record["warnings"]]
    own = problem.priors.fixed
    changed = [
        name
        for name in unfitted
        if name in own and not np.array_equal(record["fixed"].get(name, own[name]), own[name])
    ]
    same = (record["study"], record["variant"]) == (problem.metadata.name, problem.metadata.variant)
    if changed or not same or record["input_hashes"]["model"] != problem.inputs_hash:
        how = (
            f"fixed {listing(changed)} at other values"
            if changed
            else "used another model or other inputs"
        )
        caveats.warnings.append(
            f"The fit of {trace.title} {how}. Its parameters are matched by name: check that they "
            "mean the same in this study."
        )


def review_plan(
    planner: Planner,
    plan: CoveragePlan,
    strategy: str,
    uptake: float | None,
    at_threshold: bool,
    caveats: Caveats,
) -> None:
    """Whatever makes the answer differ from what was asked for."""
    groups, warn = planner.groups, caveats.warnings.append
    reached = groups.uptake(plan.coverage)
    if strategy == "all" and uptake is not None and not abs(uptake - reached) <= 0.05:
        warn(
            f"The strategy 'all' puts every group at its upper bound, so the uptake is "
            f"{reached:.4g}%, not {uptake:g}%."
        )
    if not plan.converged:
        warn(
            "The search for the best allocation did not converge. The numbers hold for the "
            "allocation shown, but a better one may exist."
        )
    if planner.groups_vary:
        warn("The groups' sizes or bounds differ between draws. The allocation uses their medians.")
    if at_threshold and (reff := planner.reff(plan)) < 1 - 1e-4:
        warn(
            f"Reff is {reff:.4g} here, not 1: the bounds on coverage leave the strategy no "
            "allocation that is nearer to the threshold."
        )
    ends = [planner.reff(CoveragePlan(bound)) for bound in (groups.lower, groups.upper)]
    if ends[1] >= ends[0] and (groups.upper > groups.lower).any():
        warn(
            f"Vaccination does not lower Reff in this model: it is {ends[0]:.4g} at the least "
            f"coverage and {ends[1]:.4g} at the greatest. Reff is read on the first date, so "
            "coverage must act from the start."
        )
