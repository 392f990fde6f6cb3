"""What one stage of fitting tells the next, as priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from calib.definition import Sharing
from calib.errors import ModelError, listing
from calib.posterior.guided_steps import guided_steps
from calib.posterior.problem import Problem
from calib.results.trace import Trace
from calib.workflow.learning.marginals import Marginal, draws_of, marginal, strata_of

_DAYS_AHEAD = 400  # How far past a run the steps' means are kept, for forecasts.


def _dates(labels: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(labels, str))


def _every(trace: Trace, walk: str) -> int:
    about = next(i for i in trace.record["methods"]["inputs"] if i["name"] == f"{walk}_walk")
    return int(about["arguments"]["every"][1])


@dataclass(frozen=True)
class Course:
    """The steps that a walk is expected to take, by the date on which each begins."""

    means: pd.Series
    every: int

    def on(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if self.means.empty:
            return np.zeros(len(dates))
        days, known = ((d - dates[0]).days for d in (dates, self.means.index))
        return np.interp(days, known, self.means, left=0, right=0)

    def after(self, dates: pd.DatetimeIndex) -> np.ndarray:
        count = _DAYS_AHEAD // self.every + 2
        later = self.on(pd.date_range(dates[-1], periods=count, freq=f"{self.every}D"))[1:]
        return np.trim_zeros(later, "b")


@dataclass(frozen=True)
class Lessons:
    """From earlier seasons, the ``courses`` of walks and the ``marginals`` of parameters. From this
    season's ``total``, all that it ``shares`` with each location."""

    courses: Mapping[str, Course] = field(default_factory=dict)
    marginals: Mapping[str, Any] = field(default_factory=dict)
    seasons: str = ""  # Which they were, in words.
    total: Trace | None = None
    shares: Sharing = field(default_factory=Sharing)
    warnings: Sequence[str] = ()

    def taught(self, problem: Problem, *, is_total: bool) -> Problem:
        """The problem with these priors in place of its own. Its methods say where each is from."""
        priors = dict(self.marginals) if is_total else {}
        sources = dict.fromkeys(priors, f"Fits of {self.seasons}")
        given = {**problem.given_priors, **priors}
        for walk, course in self.courses.items():
            dates, name = _step_dates(problem, walk), f"{walk}_steps"
            arguments = (course.on(dates), np.zeros((len(dates),) * 2), given[f"{walk}_sd"])
            priors[name] = guided_steps(*arguments, course.after(dates), 0)
            sources[name] = f"Follows the fits of {self.seasons}"
        if self.total and not is_total:
            shared = self._shared(problem, self.total)
            priors |= shared
            sources |= dict.fromkeys(shared, f"The fit of {self.total.title}")
        about = problem.metadata
        learnt = [f"The prior of {name}: {source}." for name, source in sources.items()]
        if not is_total and (unused := [name for name in self.marginals if name not in priors]):
            learnt.append(
                f"What earlier seasons say of {listing(unused)} holds for the total, and is not "
                "used here. To pass it on, name it in share under [locations] too."
            )
        metadata = replace(
            about,
            sources={**about.sources, **sources},
            notes=[*about.notes, *learnt],
            inherited=list(self.warnings),
        )
        return replace(problem.with_priors(priors) if priors else problem, metadata=metadata)

    def _shared(self, problem: Problem, total: Trace) -> dict[str, Any]:
        """The total's posterior as one multivariate normal, each part given those before it."""
        singles = {name: marginal([total], name, sd) for name, sd in self.shares.between.items()}
        joint = {name: m for name, m in singles.items() if not (m.limits or np.ndim(m.mu))}
        priors = {
            n: m.distribution(strata_of(total, n)) for n, m in singles.items() if n not in joint
        }
        count = total.sampled().sizes["sample"]
        known, offsets = np.zeros((count, 0)), list[Any]()
        extra = np.zeros(0)  # The variance between locations, of each that is known.

        def given_the_known(draws: np.ndarray) -> tuple[Any, np.ndarray]:
            """The mean as an expression, and the covariance."""
            centred = draws - draws.mean(axis=0)
            cross = known.T @ centred / count
            slopes = np.linalg.solve(known.T @ known / count + np.diag(extra), cross)
            mean = draws.mean(axis=0)
            for slope, offset in zip(slopes, offsets, strict=True):
                mean = mean + slope.squeeze() * offset
            return mean, centred.T @ centred / count - cross.T @ slopes

        for name, one in joint.items():
            values, between = one.scaled(draws_of(total, name).values), self.shares.between[name]
            mean, variance = given_the_known(values)
            own = Marginal(one.family, mean, np.sqrt(np.squeeze(variance) + between**2))
            priors[name] = own.distribution()
            known = np.column_stack([known, values - one.mu])
            offsets.append(one.scaled(priors[name]) - one.mu)
            extra = np.append(extra, between**2)
        given = {**problem.given_priors, **priors}
        for walk, weight in self.shares.follow.items():
            name, dates = f"{walk}_steps", _step_dates(problem, walk)
            steps = draws_of(total, name)
            fitted = _dates(steps[steps.dims[1]])
            if not dates[: len(fitted)].equals(fitted[: len(dates)]):
                raise ModelError(
                    f"The steps of {walk!r} begin on other dates than in {total.title}. Give the "
                    "model one start, and one start of the walk, for all locations."
                )
            course = self.courses.get(walk) or Course(pd.Series(), _every(total, walk))
            sd = _typical(total, f"{walk}_sd")
            # Steps that the total has not yet taken are known only by its prior.
            size = min(len(dates), len(fitted))
            mean, block = given_the_known(steps.values[:, :size])
            covariance = sd**2 * np.eye(len(dates))
            covariance[:size, :size] = block
            if size < len(dates):
                mean = pt.concatenate([mean, course.on(dates)[size:]])
            priors[name] = guided_steps(
                weight * mean,
                weight**2 * covariance,
                given[f"{walk}_sd"],
                weight * course.after(dates),
                weight * sd,
            )
        return priors


def _typical(trace: Trace, name: str) -> float:
    """The root mean square of its draws, or its fixed value."""
    fixed = trace.record["fixed"]
    return float(
        np.sqrt(np.mean(np.square(fixed[name] if name in fixed else draws_of(trace, name))))
    )


def _step_dates(problem: Problem, walk: str) -> pd.DatetimeIndex:
    structure = problem.structure
    return _dates(structure.scope.dimensions.labels[structure.parameters[f"{walk}_steps"].dims[0]])


def from_seasons(
    traces: Mapping[pd.Timestamp, Trace], begins: pd.Timestamp, sharing: Sharing
) -> Lessons:
    """``traces`` are by their seasons' first days. This season ``begins`` a whole year later."""
    if not traces:
        return Lessons()
    fits, courses = list(traces.values()), {}
    for walk, weight in sharing.follow.items():
        daily = []
        for first, trace in traces.items():
            steps = draws_of(trace, f"{walk}_steps")
            means = pd.Series(steps.values.mean(axis=0), _dates(steps[steps.dims[1]]))
            daily.append(means.shift(freq=begins - first).resample("D").interpolate())
        usual = pd.concat(daily, axis=1, sort=True).mean(axis=1)
        courses[walk] = Course(weight * usual, _every(fits[0], walk))
    found = {
        name: marginal(fits, name, sd).distribution(strata_of(fits[0], name))
        for name, sd in sharing.between.items()
    }
    years = " and ".join(str(first.year) for first in sorted(traces))
    return Lessons(courses, found, f"the season{'s' * (len(traces) > 1)} from {years}")
