"""Vaccine allocation: ``allocate``, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from calib.allocation import draws as sampled
from calib.allocation.caveats import Caveats, review_fit, review_plan
from calib.allocation.consequences import consequences
from calib.allocation.draws import Values
from calib.allocation.objective import AllocationModel
from calib.allocation.outcomes import read_outcome, usual_outcomes
from calib.allocation.question import check_question, found_parameters
from calib.allocation.strategies import NAMED, Planner
from calib.definition import problem_of
from calib.errors import ModelError, listing, warn
from calib.fit import Fit, open_run, trace_of
from calib.results.trace import Trace, quantiles
from calib.study import Study
from calib.support.files import label_synthetic, write_json, writing_to
from calib.support.seeds import chosen_seed

FILES = ("allocation.json",)
_FEW_DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """A vaccine allocation: who is vaccinated, and the epidemic that results.

    Attributes
    ----------
    uptake
        The percentage of the whole population that is vaccinated.
    coverage
        The fraction of each group that is.
    reff, outcomes
        The reproduction number at the start, and each outcome by name. Medians, if parameters
        are uncertain.
    probability_below_one
        The share of draws in which Reff is below 1, or None if nothing is uncertain.
    solved
        The value found for the parameter in ``solve_for``, or None.
    notes
        What a reader of these numbers should know, with any warnings.
    """

    uptake: float
    coverage: pd.Series
    reff: float
    outcomes: dict[str, float]
    probability_below_one: float | None
    solved: float | None
    notes: list[str]
    _by_draw: pd.DataFrame
    _record: dict[str, Any]

    def __repr__(self) -> str:
        return (
            f"<{'SYNTHETIC ' * self._record['synthetic']}Allocation by "
            f"{self._record['strategy']}: uptake {self.uptake:.4g}%, Reff {self.reff:.4g}>"
        )

    def summary(self) -> pd.DataFrame:
        """The mean and quantiles of Reff and of each outcome; all alike if nothing is uncertain."""
        columns = {"mean": self._by_draw.mean()}
        columns |= quantiles(self._by_draw.to_numpy(), 2.5, 25, 50, 75, 97.5)
        return pd.DataFrame(columns).rename_axis("outcome")

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``allocation.json``."""
        folder = Path(folder)
        content = {"uptake": self.uptake, "reff": self.reff, "coverage": self.coverage.tolist()}
        content |= self.outcomes
        if self.probability_below_one is not None:
            content["probability_below_one"] = self.probability_below_one
            content["intervals"] = self.summary().to_dict("index")
        with writing_to(folder, FILES, overwrite):
            write_json(content | self._record | {"notes": self.notes}, folder / FILES[0])
            label_synthetic(folder, self._record["synthetic"])
        return folder


def allocate(
    study: Study,
    strategy: str,
    *,
    uptake: float | None = None,
    threshold: bool = False,
    solve_for: tuple[str, float, float] | None = None,
    params: Mapping[str, Any] | None = None,
    outcomes: Sequence[str] | None = None,
    fit: Fit | str | PathLike[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 500,
    seed: int | None = None,
    probability: float = 0.5,
    coverage: str = "coverage",
    reff: str | None = None,
    population: Any = None,
    lower: Any = None,
    upper: Any = None,
    risk: Any = None,
) -> Allocation:
    """Share doses among a model's groups, and run the model with the result.

    Parameters
    ----------
    strategy
        "min_reff"; "high_risk", which fills groups in order of risk; "hybrid", which is min_reff
        up to herd immunity and high_risk beyond; "all", every group at its upper bound; or
        "min_" and an outcome, as in "min_total_deaths".
    uptake
        The percentage of the whole population to vaccinate.
    threshold
        Instead, find the least uptake at which Reff is at most 1.
    solve_for
        A parameter and a range, as ``("efficacy", 0, 1)``: find its value at which the strategy,
        at this uptake, has Reff = 1.
    params
        Values for parameters, in place of the study's and the fit's.
    outcomes
        Outputs with "total_", "peak_" or "final_" before them. By default, the outputs whose own
        names begin with "total_" or "peak_".
    fit, priors
        A fit or run folder whose posterior gives the parameters of the same names; and PyMC
        distributions, which win over the fit. Otherwise the study's own priors are drawn from.
        One allocation is chosen for all ``draws``, by the mean of what is minimised.
    probability
        With uncertain parameters, herd immunity means Reff <= 1 with this probability.
    coverage, reff
        The parameter that holds each group's share vaccinated; and the output whose first value
        is Reff, by default "reff" or else ``model.rt()``.
    population, lower, upper, risk
        By group, in place of the outputs "population", "min_coverage", "max_coverage" and "risk":
        another output's name, numbers, or a dict for some groups. ``upper={"0-9": 0}`` excludes.
    """
    if not isinstance(study, Study):
        raise ModelError(f"allocate takes a Study first, not {study!r}. Get one from calib.load.")
    problem, params, priors = problem_of(study), dict(params or {}), dict(priors or {})
    if problem.system.endemic or problem.system.chance:
        raise ModelError(
            "allocate needs an ODE that starts from its initial sizes, so that the doses are given "
            "at the start. Leave out start_endemic() and stochastic(), or compare scenarios."
        )
    given = {"population": population, "lower": lower, "upper": upper, "risk": risk}
    reading = AllocationModel(problem, coverage, reff, given)
    check_question(strategy, uptake, threshold, solve_for, draws, probability)
    names = [outcomes] if isinstance(outcomes, str) else outcomes
    names = list(usual_outcomes(problem.outputs) if names is None else names)
    names += [] if strategy in NAMED else [strategy.removeprefix("min_")]
    wanted = {name: read_outcome(name, problem) for name in names}
    found = found_parameters(reading, solve_for, [*params, *priors])

    caveats = Caveats(list(study.notes), synthetic=study.synthetic)
    seed = chosen_seed(seed)
    trace = None if fit is None else trace_of(fit if isinstance(fit, Fit) else open_run(fit))
    values = _draws(study, params | found, priors, trace, draws, seed, caveats)
    planner, solved = Planner(reading, values, probability), None
    if solve_for:
        solved, plan = planner.solve(strategy, uptake, *solve_for)
        planner = planner.with_value(solve_for[0], solved)
    else:
        plan = planner.threshold(strategy) if threshold else planner.plan(strategy, uptake)
    review_plan(planner, plan, strategy, uptake, threshold or bool(solve_for), caveats)
    table = consequences(study, planner, plan, wanted, caveats)
    warn(caveats.warnings)

    uncertain, groups = len(values) > 1, planner.groups
    record: dict[str, Any] = {"strategy": strategy, "groups": groups.labels}
    record |= {"population": groups.population, "lower": groups.lower, "upper": groups.upper}
    record |= {"study": study.name, "variant": study.variant, "options": study.options}
    record["parameters"] = {
        name: value
        for name, value in planner.draws[0].items()
        if name not in reading.chosen and all((d[name] == value).all() for d in planner.draws)
    }
    record |= {"solved": {solve_for[0]: solved}} if solve_for else {}
    record |= {"draws": len(values), "seed": seed, "probability": probability} if uncertain else {}
    medians = table.median().to_dict()
    return Allocation(
        round(groups.uptake(plan.coverage), 10),
        pd.Series(plan.coverage, pd.Index(groups.labels, name=reading.dim), name="coverage"),
        medians.pop("reff"),
        medians,
        float((table["reff"] < 1).mean()) if uncertain else None,
        solved,
        caveats.notes + caveats.warnings,
        table,
        record | {"synthetic": caveats.synthetic, "warnings": caveats.warnings},
    )


def details_of(allocation: Allocation) -> dict[str, Any]:
    return allocation._record


def _draws(
    study: Study,
    params: dict[str, Any],
    priors: dict[str, Any],
    trace: Trace | None,
    count: int,
    seed: int,
    caveats: Caveats,
) -> list[Values]:
    """Each parameter comes from the first that has it: params, priors, the fit, the study."""
    problem = problem_of(study)
    if both := [name for name in priors if name in params]:
        raise ModelError(f"{listing(both)} has both a value and a prior. Leave out one.")
    rows: list[dict[str, Any]] = [{}]
    fitted: list[str] = []
    used = [parameter.name for parameter in problem.used]
    if trace is not None:
        open_names = [name for name in used if name not in {**params, **priors}]
        fitted = [name for name in open_names if name in trace.groups["posterior"]]
        if not fitted:
            raise ModelError(
                f"The fit of {trace.title} holds {listing(trace.groups['posterior'])}, and the "
                f"study needs {listing(open_names)}. Give a fit that has one of these by name."
            )
        rows = sampled.from_run(trace, problem, fitted, count)
        count = len(rows)
        caveats.notes.append(f"{listing(fitted)}: {count} draws from the fit of {trace.title}.")
        review_fit(problem, trace, [name for name in open_names if name not in fitted], caveats)
    settled = [*params, *fitted]
    if priors or set(problem.priors.distributions).intersection(used).difference(settled):
        # What is settled keeps its prior, which others may be built on, or else gets a stand-in.
        merged = dict.fromkeys(used, 0.0) | study.priors | priors
        prior = problem_of(Study(study.model, merged, study.targets))
        drawn = [n for n in prior.priors.distributions if n in used and n not in settled]
        fixed = {name: priors[name] for name in priors if name not in prior.priors.distributions}
        params = params | fixed
        if drawn:
            samples = sampled.from_priors(prior, drawn, settled, count, seed)
            rows = [rows[i % len(rows)] | sample for i, sample in enumerate(samples)]
            caveats.notes.append(f"{listing(drawn)}: {count} draws from the priors.")
        if study.targets and (unfitted := [name for name in drawn if name not in priors]):
            caveats.warnings.append(
                f"The study has data, but {listing(unfitted)} came from the priors, which ignore "
                "them. Fit the study, and give the fit."
            )
    if 1 < len(rows) < _FEW_DRAWS:
        caveats.warnings.append(
            f"{len(rows)} draws give only rough intervals and probabilities. Use {_FEW_DRAWS} or "
            "more."
        )
    return sampled.completed(problem, rows, params)
