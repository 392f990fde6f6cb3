"""Simulation-based calibration: draw from the prior, simulate data, fit, and rank the truth.

If the fits are right, each true value's rank among its posterior's draws is uniform (Talts,
Betancourt, Simpson, Vehtari and Gelman 2018). So is that of its log-likelihood, which also catches
a fit that ignores its data (Modrák et al. 2023).
"""

import time
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.errors import CalibError, ModelError, listing, require_count
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.protocol import Sampler
from calib.inference.runner import compiled
from calib.inference.samplers import sampler_for
from calib.parallel.executor import Broadcast, Executor
from calib.parallel.progress import Progress
from calib.posterior.density import Density
from calib.posterior.problem import Problem
from calib.results.trace import evenly
from calib.workflow.sbc.validation import Validation

LOG_LIKELIHOOD = "log-likelihood"
RANKED_DRAWS = 99
_TRIES = 20  # For each replicate, to find a draw from the prior that can be simulated.


class Truth(NamedTuple):
    values: dict[str, float]
    data: list[np.ndarray]
    seed: int


def validate(problem: Problem, source: Problem, config: Config, count: int) -> Validation:
    """Fits ``problem`` to ``count`` data sets that are simulated from ``source``."""
    require_count("replicates", count, 10)
    _require_alike(problem, source)
    began, approximate = time.monotonic(), sampler_for(config.sampler).approximate
    rows = _replicates(problem, source, config, count)
    table = pd.concat([pd.DataFrame(own).assign(replicate=i) for i, own in enumerate(rows)])
    table = table.drop(columns="sampler", errors="ignore")
    tempered = [t.name for t in problem.terms if t.weight != 1 and not t.is_constraint]
    warnings = [
        f"{listing(tempered)} has a weight other than 1 for each observation, so the fit is not "
        "the posterior of data simulated from the likelihood, and cannot be expected to pass."
    ] * (bool(tempered) and not approximate)
    warnings += config.replaced([own[0].get("sampler") for own in rows], "replicates")
    notes = [] if source is problem else [f"The data were simulated from {source.metadata.title}."]
    notes += ["ABC's intervals are too wide unless its threshold is small."] * approximate
    record = {
        "study": problem.metadata.title.removeprefix("SYNTHETIC: "),
        "warnings": warnings + problem.warnings,
        "notes": notes,
        "seed": config.seed,
        "sampler": config.sampler.name,
        "chains": config.chains,
        "seconds": round(time.monotonic() - began),
    }
    return Validation(table.reset_index(drop=True), record)


def _replicates(problem: Problem, source: Problem, config: Config, count: int) -> list[Any]:
    """For each replicate, a row for each quantity."""
    sampler, rows = sampler_for(config.sampler), list[Any]([None] * count)
    with compiled(problem, config, fits=count, open_data=not sampler.approximate) as context:
        density = (
            context.density.value if source is problem else Density(source, with_gradient=False)
        )
        truths = _truths(source, density, count, sampler.approximate, context.for_draws)
        context.progress.stage(f"Fitting {count} simulated data sets", count)
        batches = (
            context.executor.batches(_in_worker, truths, Broadcast((sampler, context.detached())))
            if sampler.detachable
            else ((slice(i, i + 1), [_ranked(sampler, context, t)]) for i, t in enumerate(truths))
        )
        for which, done in batches:
            rows[which] = done
            context.progress.advance(len(done))
    return rows


def _require_alike(problem: Problem, source: Problem) -> None:
    shapes = [
        [(t.name, t.first_days.tolist(), list(t.strata)) for t in p.terms]
        for p in (problem, source)
    ]
    if shapes[0] != shapes[1]:
        raise ModelError(
            "The study that simulates has other targets or dates: "
            f"{listing(t.name for t in source.terms)} against "
            f"{listing(t.name for t in problem.terms)}. Give both the same."
        )
    if not set(problem.priors.names) & set(source.priors.names):
        raise ModelError("The two studies share no fitted parameter, so there is nothing to rank.")


def _truths(
    problem: Problem, density: Density, count: int, approximate: bool, rng: np.random.Generator
) -> list[Truth]:
    """Draws that fail to solve or break a bound are passed over, as a fit would reject them."""
    found: list[Truth] = []
    for _ in range(_TRIES):
        rows = problem.priors.draw(max(count, 2), rng)
        for row, point in zip(rows, density.unconstrain(rows), strict=True):
            seeds = rng.integers(2**31, size=2).tolist()
            terms = density.terms(point, problem.control()._replace(seed=seeds[0]))
            if terms.report[0]:
                continue
            data = []
            for term, modelled in zip(problem.terms, terms.modelled, strict=True):
                arguments = term.arguments(modelled)
                exact = approximate and term.is_error
                data.append(
                    np.array(
                        arguments["model"] if exact else term.target.draw(rng, **arguments), float
                    )
                )
            kept = all(v.all() for t, v in zip(problem.terms, data, strict=True) if t.is_constraint)
            if kept and all(np.isfinite(values).all() for values in data):
                found.append(
                    Truth(dict(zip(problem.priors.names, row, strict=True)), data, seeds[1])
                )
            if len(found) == count:
                return found
    raise ModelError(
        f"Only {len(found)} of {_TRIES * count} draws from the priors give data: the rest fail to "
        "solve, break a bound, or have a Custom target without draw=. See `calib check`."
    )


def _in_worker(truths: Sequence[Truth], shared: Broadcast[tuple[Sampler, Context]]) -> list[Any]:
    sampler, context = shared.value[0], copy(shared.value[1])
    context.executor = Executor(1, 1)
    return [_ranked(sampler, context, truth) for truth in truths]


def _ranked(sampler: Sampler, template: Context, truth: Truth) -> list[dict[str, Any]]:
    """Fits one data set just as `calibrate` would."""
    context, names = copy(template), template.problem.priors.names
    context.problem = template.problem.with_data(truth.data)
    if not sampler.approximate:
        context.density = Broadcast(template.density.value.given(truth.data))
    context.record, context.began = {"notes": [], "warnings": []}, time.monotonic()
    context.progress = Progress(False)
    context.for_starts, context.for_draws, ties = np.random.default_rng(truth.seed).spawn(3)
    try:
        columns, problems, _, about, _ = sampler.sample(context)
    except CalibError as error:
        return [{"quantity": None, "converged": False, "problem": str(error)}]
    points = columns["point"].reshape(-1, context.density.value.size)
    density = context.density.value
    draws = dict(zip(names, density.constrain(points).T, strict=True))
    thinned = evenly(len(points), RANKED_DRAWS)
    compared = {
        n: (truth.values[n], draws[n], draws[n][thinned]) for n in names if n in truth.values
    }
    if len(compared) == len(names) and not (sampler.approximate or "path" in columns):
        at = [
            *density.unconstrain(np.array([[truth.values[name] for name in names]])),
            *points[thinned],
        ]
        true, *others = (
            density.terms(point, context.settings.control).log_likelihood for point in at
        )
        compared[LOG_LIKELIHOOD] = (true, np.array(others), np.array(others))
    rows = []
    for name, (true, every, some) in compared.items():
        rank = int((some < true).sum() + ties.integers((some == true).sum() + 1))
        low, lower, upper, high = np.quantile(every, [0.025, 0.25, 0.75, 0.975])
        row = {"quantity": name, "truth": true, "rank": rank, "of": some.size}
        row |= {"inside_50": bool(lower <= true <= upper), "inside_95": bool(low <= true <= high)}
        row |= {"converged": not problems, "problem": " ".join(problems)}
        rows.append(row | {"sampler": about.get("name")})
    return rows
