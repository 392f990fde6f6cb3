"""A stochastic model's likelihood, as a particle filter estimates it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from calib.compiler.function import Function
from calib.compiler.rough import ElementaryBuilder
from calib.compiler.routine import EXCLUSIVE
from calib.errors import DataError, ModelError, SolverError, require_count, warn
from calib.posterior.filter_program import FilterProgram
from calib.posterior.forward_model import failure, simulate, values_for
from calib.posterior.problem import Problem
from calib.posterior.terms import Term, per_event
from calib.stochastic.particles import Filtering, LoadedFilter, Trail, rows_of
from calib.stochastic.resampling import Guiding
from calib.stochastic.steps import LANES
from calib.support.stamps import for_users
from calib.support.stored_names import stored_name

USUAL_PARTICLES, MOST_PARTICLES = 10_000, 10_000_000
FEWEST_EFFECTIVE = 5  # With fewer, an observation's term is mostly error.
_MOST_BYTES = 2e9


class ParticleFilter:
    """Compiled when made, and light enough to send to workers.

    ``begins`` says where each key of a `Filtering.path` takes over among a trajectory's, and then
    where the data end. ``sizes`` counts each term's observations.
    """

    def __init__(self, problem: Problem, guided: bool) -> None:
        terms = problem.terms
        plan = FilterProgram(
            problem.system_read(), problem.calendar, terms, problem.control(), guided
        )
        self.names = [parameter.name for parameter in problem.used]
        self.sizes, self.begins = [term.observed.size for term in terms], np.array(plan.begins)
        self._stepping, self._program = plan.stepping, plan.program
        fixed = [{**term.known, **own} for term, own in zip(terms, plan.fixed, strict=True)]
        self._scorers = [
            _scorer(term, list(own), list(modelled))
            for term, own, modelled in zip(terms, fixed, plan.modelled, strict=True)
        ]
        observed = [pt.tensor(dtype="float64", shape=(size,)) for size in self.sizes]
        width = max(map(len, fixed))
        tables = [
            pt.stack([seen, *own.values(), *[seen] * (width - len(own))], axis=1)
            for seen, own in zip(observed, fixed, strict=True)
        ]
        symbols = {parameter.name: parameter.symbol.type() for parameter in problem.used}
        operands = problem.at(symbols, [*plan.operands, pt.concatenate(tables)])
        self._operands = Function([*symbols.values(), *observed], operands)
        self._loaded: dict[tuple[int, bool, bool], LoadedFilter] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": {}}

    @classmethod
    def of(cls, problem: Problem, *, guided: bool = False) -> "ParticleFilter":
        """Compiled only once for a problem."""
        if (cls, guided) not in problem.compiled:
            problem.compiled[cls, guided] = cls(problem, guided)
        return problem.compiled[cls, guided]

    @property
    def telling(self) -> np.ndarray:
        """The rows of a particle that a guide reads."""
        return self._program.telling

    @property
    def weights(self) -> np.ndarray:
        """Of each observation."""
        return self._program.weights

    def most_particles(self, with_path: bool) -> int:
        """As memory allows."""
        program = self._program
        each = 16 * rows_of(program) + 8 * np.diff(program.scored).max() + 32
        return int(min(_MOST_BYTES / (each + 4 * self.begins.size * with_path), MOST_PARTICLES))

    def require_room(self, particles: int, with_path: bool) -> None:
        if particles > (most := self.most_particles(with_path)):
            raise ModelError(f"There is room in memory for {most:,} particles. Ask for fewer.")

    def __call__(
        self,
        values: Mapping[str, Any],
        data: Sequence[np.ndarray],
        particles: int,
        seed: int,
        with_path: bool = False,
        guide: Guiding | None = None,
        trails: list[Trail] | None = None,
    ) -> Filtering:
        """Its trail is added to any ``trails``."""
        with EXCLUSIVE:
            loaded = self._operands.load(*(values[name] for name in self.names), *data)
            for step in loaded.steps:
                step()
            if (key := (particles, with_path, trails is not None)) not in self._loaded:
                self._loaded.clear()
                parts = (self._stepping, self._program, self._scorers, loaded.outputs)
                self._loaded[key] = LoadedFilter(*parts, *key)
            found = self._loaded[key](seed, guide)
            if trails is not None:
                trails.append(Trail(*map(np.copy, self._loaded[key].trail)))
            return found

    def total(self, pointwise: np.ndarray) -> Any:
        """The log-likelihood, as weighted in a fit, along the last axis."""
        counts = self.weights > 0
        return np.nan_to_num(
            pointwise[..., counts] @ self.weights[counts], nan=-np.inf, neginf=-np.inf
        )

    def by_term(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.sizes)[:-1], axis=-1)

    def weakest(self, terms: Sequence[Term], effective: np.ndarray) -> tuple[float, str]:
        """The fewest effective particles, and the observation that left so few."""
        fewest = np.where(np.isnan(effective) | (self.weights == 0), np.inf, effective)
        at = int(np.argmin(fewest))
        term = int(self._program.terms[at])
        own, i = terms[term], at - sum(self.sizes[:term])
        return fewest[at], f"target {own.name!r} has {own.observed[i]:g} on {own.label(i)}"


def _scorer(term: Term, fixed: Sequence[str], modelled: Sequence[str]) -> Function:
    """One observation's log density for a block of particles."""
    given = pt.tensor(dtype="float64", shape=(1 + len(modelled), LANES))
    observed, *numbers = (pt.broadcast_to(given[0, i], (LANES,)) for i in range(1 + len(fixed)))
    arguments = dict(
        zip(
            [*fixed, *modelled],
            [*numbers, *(given[1 + i] for i in range(len(modelled)))],
            strict=True,
        )
    )
    arguments |= {
        key: per_event(arguments[key], arguments["model"])
        for key, reading in term.readings.items()
        if reading.weighted is not None
    }
    term = replace(term, target=term.target.without_rounding())
    if stored_name("likelihood", term.target) is None:
        _require_pointwise(term)
    scores = replace(term, known={}).pointwise(observed, arguments)
    return Function(
        [given], [pt.broadcast_to(scores, (LANES,))], width=16, builds=ElementaryBuilder
    )


def _require_pointwise(term: Term) -> None:
    """A user's density of one observation must not read the others, or go by its position."""
    keys = ["", *term.readings, *term.known]

    def compiled(size: int) -> Function:
        observed, *rest = symbols = [pt.tensor(dtype="float64", shape=(size,)) for _ in keys]
        arguments = dict(zip(keys[1:], rest, strict=True))
        return Function(symbols, [replace(term, known={}).pointwise(observed, arguments)])

    size, rng = term.observed.size, np.random.default_rng(0)
    trials = [
        [
            term.observed,
            *(near * rng.uniform(0.8, 1, size) for _ in term.readings),
            *term.known.values(),
        ]
        for near in (0.5, term.observed + 0.5)
    ]
    try:
        whole, single = compiled(size), compiled(1)
        is_pointwise = all(
            np.allclose(
                whole(*trial)[0], [single(*row)[0].item() for row in zip(*trial, strict=True)]
            )
            for trial in trials
        )
    except (ValueError, TypeError, IndexError):
        is_pointwise = False
    if not is_pointwise:
        raise DataError(
            f"The logp of target {term.name!r} reads several observations at once, and a particle "
            "filter takes one at a time. Write it elementwise, with arrays among its arguments."
        )


def filtered(
    problem: Problem, given: Mapping[str, Any], particles: int | None, seed: int
) -> list[tuple[Term, np.ndarray, np.ndarray]]:
    """Each term, with its observations' weighted log-likelihoods and effective particles."""
    if not problem.system.chance:
        raise ModelError("Only a model with stochastic() has particles. Leave them out.")
    if not problem.terms:
        raise ModelError("A particle filter needs observations. Give the study a target.")
    require_count("particles", particles, 1)
    own, terms = ParticleFilter.of(problem), problem.terms
    count = particles or min(USUAL_PARTICLES, own.most_particles(False))
    own.require_room(count, False)
    simulate(problem, given, seed)  # For its warnings.
    found = own(values_for(problem, given), [term.observed for term in terms], count, seed)
    if found.report[0]:
        raise SolverError(failure(found.report, problem.calendar))
    fewest, where = own.weakest(terms, found.effective)
    remedy = "Use more particles, or a likelihood that allows more noise; or check that value."
    if not fewest:
        warn([f"The filter collapsed: {where}, which none of {count:,} particles allows. {remedy}"])
    elif fewest < FEWEST_EFFECTIVE <= count / 10:
        warn(
            [
                f"The filter nearly collapsed, so its estimate is probably too low: {where}, which "
                f"leaves {fewest:.1f} of {count:,} particles effective. {remedy}"
            ]
        )
    parts = zip(terms, own.by_term(found.pointwise), own.by_term(found.effective), strict=True)
    return [(term, term.weighted(pointwise), left) for term, pointwise, left in parts]


def filter_table(parts: Sequence[tuple[Term, np.ndarray, np.ndarray]]) -> pd.DataFrame:
    tables = [
        pd.DataFrame({"target": term.name, "date": term.dates, **term.strata}).assign(
            observed=term.observed, log_likelihood=pointwise, effective_particles=left
        )
        for term, pointwise, left in parts
    ]
    return for_users(pd.concat(tables, ignore_index=True))
