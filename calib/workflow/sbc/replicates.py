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
from calib.inference.abc.sampler import ABC, Approximation
from calib.inference.config import Config
from calib.inference.context import Context, require_fittable
from calib.inference.runner import MCMC
from calib.parallel.executor import Broadcast, Executor
from calib.parallel.progress import Progress
from calib.posterior.density import Density
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.results.trace import evenly

LOG_LIKELIHOOD = "log-likelihood"
RANKED_DRAWS = 99
_TRIES = 20  # For each replicate, to find a draw from the prior that can be simulated.


class Truth(NamedTuple):
    values: dict[str, float]
    data: list[np.ndarray]
    seed: int


def replicate(
    problem: Problem, source: Problem, sources: Mapping[str, str], config: Config, count: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each replicate and quantity; and a record. The data come from ``source``."""
    require_fittable(problem, config)
    _require_alike(problem, source)
    is_abc = isinstance(config.sampler, ABC)
    with (
        Executor(config.cores, 10**6 if is_abc else count, config.scheduler) as executor,
        Progress(config.progress) as bar,
    ):
        context = Context(
            problem, partial(ForwardModel, problem), sources, config, executor, Progress(False)
        )
        bar.stage("Compiling")
        context.compile(with_gradient=not is_abc, open_data=not is_abc)
        density = (
            context.density.value if source is problem else Density(source, with_gradient=False)
        )
        truths = _truths(source, density, count, is_abc, context.for_draws)
        bar.stage(f"Fitting {count} simulated data sets", count)
        rows: list[Any] = [None] * count
        if is_abc:  # It draws from the prior here, so its simulations are what is shared out.
            for i, truth in enumerate(truths):
                rows[i] = _ranked(context, truth)
                bar.advance(1)
        else:
            light = copy(context)
            light.problem, light.config = problem.detached(), replace(config, scheduler=None)
            vars(light).update(executor=None, progress=None, forward_model=None)
            for which, done in executor.batches(_in_worker, truths, Broadcast(light)):
                rows[which] = done
                bar.advance(len(done))
    table = pd.concat([pd.DataFrame(own).assign(replicate=i) for i, own in enumerate(rows)])
    record = {"seed": config.seed, "sampler": config.sampler.name, "chains": config.chains}
    return table.reset_index(drop=True), record | {
        "seconds": round(time.monotonic() - context.began)
    }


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


def _in_worker(truths: Sequence[Truth], shared: Broadcast[Context]) -> list[list[dict[str, Any]]]:
    context = copy(shared.value)
    context.executor, context.progress = Executor(1, 1), Progress(False)
    return [_ranked(context, truth) for truth in truths]


def _ranked(compiled: Context, truth: Truth) -> list[dict[str, Any]]:
    """Fits one data set just as `calibrate` would."""
    context = copy(compiled)
    context.problem, context.record, context.began = (
        copy(context.problem),
        {"notes": []},
        time.monotonic(),
    )
    context.problem.terms = [
        replace(t, observed=v) for t, v in zip(context.problem.terms, truth.data, strict=True)
    ]
    context.for_starts, context.for_draws, ties = np.random.default_rng(truth.seed).spawn(3)
    sampler, names = context.config.sampler, context.problem.priors.names
    try:
        if isinstance(sampler, ABC):
            parts = (
                context.settings.control,
                context.executor,
                context.progress,
                context.for_draws,
                context.journal,
            )
            points = (
                Approximation(context.problem, context.density.value, sampler, *parts)
                .run()
                .particles.point
            )
            problems: list[str] = []
        else:
            context.density = Broadcast(context.density.value.given(truth.data))
            sample, problems, _ = MCMC(context, sampler).sample()
            points = sample.columns["point"].reshape(-1, context.density.value.size)
    except CalibError as error:
        return [{"quantity": None, "converged": False, "problem": str(error)}]
    density = context.density.value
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
        rows.append(row | {"converged": not problems, "problem": " ".join(problems)})
    return rows
