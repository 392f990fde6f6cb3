"""Simulation-based calibration: draw from the prior, simulate data, fit, and rank the truth.

If the fits are right, each true value's rank among its posterior's draws is uniform (Talts,
Betancourt, Simpson, Vehtari and Gelman 2018). So is that of its log-likelihood, which also catches
a fit that ignores its data (Modrák et al. 2023).
"""

import time
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.errors import CalibError, ModelError, listing
from calib.inference.approximate import ABC, Approximation
from calib.inference.calibration import Chains
from calib.inference.density import Density
from calib.inference.executor import Executor, Shared
from calib.inference.job import Job, require_fittable
from calib.inference.plan import Plan
from calib.inference.problem import Problem
from calib.inference.progress import Progress
from calib.inference.run import evenly
from calib.inference.simulation import Simulator

LOG_LIKELIHOOD = "log-likelihood"
RANKED_DRAWS = 99
_TRIES = 20  # For each replicate, to find a draw from the prior that can be simulated.


class Truth(NamedTuple):
    values: dict[str, float]
    data: list[np.ndarray]
    seed: int


def replicate(
    problem: Problem, source: Problem, sources: Mapping[str, str], plan: Plan, count: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each replicate and quantity; and a record. The data come from ``source``."""
    require_fittable(problem, plan)
    _require_alike(problem, source)
    is_abc = isinstance(plan.sampler, ABC)
    with (
        Executor(plan.cores, 10**6 if is_abc else count, plan.scheduler) as executor,
        Progress(plan.progress) as bar,
    ):
        job = Job(problem, partial(Simulator, problem), sources, plan, executor, Progress(False))
        bar.stage("Compiling")
        job.compile(with_gradient=not is_abc, open_data=not is_abc)
        density = job.density.value if source is problem else Density(source, with_gradient=False)
        truths = _truths(source, density, count, is_abc, job.for_draws)
        bar.stage(f"Fitting {count} simulated data sets", count)
        rows: list[Any] = [None] * count
        if is_abc:  # It draws from the prior here, so its simulations are what is shared out.
            for i, truth in enumerate(truths):
                rows[i] = _ranked(job, truth)
                bar.advance(1)
        else:
            light = copy(job)
            light.problem, light.plan = problem.detached(), replace(plan, scheduler=None)
            vars(light).update(executor=None, progress=None, simulator=None)
            for which, done in executor.batches(_in_worker, truths, Shared(light)):
                rows[which] = done
                bar.advance(len(done))
    table = pd.concat([pd.DataFrame(own).assign(replicate=i) for i, own in enumerate(rows)])
    record = {"seed": plan.seed, "sampler": plan.sampler.name, "chains": plan.chains}
    return table.reset_index(drop=True), record | {"seconds": round(time.monotonic() - job.began)}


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
    problem: Problem, density: Density, count: int, is_abc: bool, rng: np.random.Generator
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
                exact = is_abc and term.is_error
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


def _in_worker(truths: Sequence[Truth], shared: Shared[Job]) -> list[list[dict[str, Any]]]:
    job = copy(shared.value)
    job.executor, job.progress = Executor(1, 1), Progress(False)
    return [_ranked(job, truth) for truth in truths]


def _ranked(compiled: Job, truth: Truth) -> list[dict[str, Any]]:
    """Fits one data set just as `calibrate` would."""
    job = copy(compiled)
    job.problem, job.record, job.began = copy(job.problem), {"notes": []}, time.monotonic()
    job.problem.terms = [
        replace(t, observed=v) for t, v in zip(job.problem.terms, truth.data, strict=True)
    ]
    job.for_starts, job.for_draws, ties = np.random.default_rng(truth.seed).spawn(3)
    sampler, names = job.plan.sampler, job.problem.priors.names
    try:
        if isinstance(sampler, ABC):
            parts = (job.settings.control, job.executor, job.progress, job.for_draws, job.journal)
            points = (
                Approximation(job.problem, job.density.value, sampler, *parts).run().particles.point
            )
            problems: list[str] = []
        else:
            job.density = Shared(job.density.value.given(truth.data))
            sample, problems, _ = Chains(job, sampler).sample()
            points = sample.columns["point"].reshape(-1, job.density.value.size)
    except CalibError as error:
        return [{"quantity": None, "converged": False, "problem": str(error)}]
    density = job.density.value
    draws = dict(zip(names, density.constrain(points).T, strict=True))
    thinned = evenly(len(points), RANKED_DRAWS)
    compared = {
        n: (truth.values[n], draws[n], draws[n][thinned]) for n in names if n in truth.values
    }
    if len(compared) == len(names) and not isinstance(sampler, ABC):
        at = [
            *density.unconstrain(np.array([[truth.values[name] for name in names]])),
            *points[thinned],
        ]
        true, *others = (density.terms(point, job.settings.control).log_likelihood for point in at)
        compared[LOG_LIKELIHOOD] = (true, np.array(others), np.array(others))
    rows = []
    for name, (true, every, some) in compared.items():
        rank = int((some < true).sum() + ties.integers((some == true).sum() + 1))
        low, lower, upper, high = np.quantile(every, [0.025, 0.25, 0.75, 0.975])
        row = {"quantity": name, "truth": true, "rank": rank, "of": some.size}
        row |= {"inside_50": bool(lower <= true <= upper), "inside_95": bool(low <= true <= high)}
        rows.append(row | {"converged": not problems, "problem": " ".join(problems)})
    return rows
