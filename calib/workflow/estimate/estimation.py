"""From a problem to its maximum-likelihood estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from calib.display.style import choose
from calib.errors import ModelError, counted, listing, require_count
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.optimise.starts import explain_impossible
from calib.parallel.executor import Broadcast, Executor
from calib.parallel.progress import Progress
from calib.posterior.problem import Problem
from calib.results.checks import misfit
from calib.results.record import identify
from calib.results.trace import Trace
from calib.workflow.estimate import optima
from calib.workflow.estimate.identifiability import NOT_IDENTIFIED, findings, partners, status_of
from calib.workflow.estimate.optima import LEVEL, LocalOptimum
from calib.workflow.estimate.profile import CUTOFF, Measure, Profile, profile_of
from calib.workflow.estimate.surface import Surface

_STARTS, _STARTS_IF_COSTLY, _MOST_STARTS = 24, 12, 500
_TOLERANCES = (1e-8, 1e-10, 1e-12)
_WEAK = 0.5  # A standard error, on a log scale or the like, from which a profile is made unasked.
_MOST_UNASKED, _TRIED_AGAIN, _PREDICTIONS = 8, 3, 2000


@dataclass(frozen=True)
class MaximumLikelihood:
    name: ClassVar[str] = "maximum likelihood"


@dataclass
class Estimation:
    """``trace`` has the estimate as its one draw. ``table`` is by parameter."""

    trace: Trace
    table: pd.DataFrame
    optima: pd.DataFrame
    profiles: pd.DataFrame


def estimate(problem: Problem, config: Config, profile: Any, starts: int | None) -> Estimation:
    require_count("starts", starts, 1)
    problem.priors.require_complete()
    if (starts or 0) > _MOST_STARTS:
        raise ModelError(f"starts is {starts}. Give at most {_MOST_STARTS}.")
    if problem.system.is_stochastic:
        raise ModelError("A stochastic model has no exact likelihood to maximise. Use fit().")
    if not (problem.priors.free and any(t.weight and not t.is_constraint for t in problem.terms)):
        raise ModelError(
            "There is nothing to estimate. Give the study a target, and a parameter a prior."
        )
    count = starts or (_STARTS if problem.is_cheap else _STARTS_IF_COSTLY)
    cores = config.cores or (1 if problem.is_cheap and len(problem.priors.names) < 10 else None)
    with Executor(cores, count, config.scheduler) as executor, Progress(config.progress) as bar:
        context = Context(problem, config, executor, bar)
        context.compile(with_gradient=False)
        return _Estimator(context, profile, count).run()


class _Estimator:
    def __init__(self, context: Context, profile: Any, count: int) -> None:
        self.context, self.problem, self.executor = context, context.problem, context.executor
        density = context.density.value
        with np.errstate(all="ignore"):
            draws = density.unconstrain(context.prior_draws)
        draws[~np.isfinite(draws)] = np.nan
        self.surface = surface = Surface(self.problem, density, draws)
        hidden = [n for n in surface.idle if n not in self.problem.system.parameters]
        self.names = [name for name in surface.names if name.partition("[")[0] not in hidden]
        self.parameters = [
            name for name in self.problem.priors.names if name.partition("[")[0] not in surface.idle
        ]
        if not self.parameters:
            raise ModelError("No parameter with a prior affects the likelihood. Check the targets.")
        known = [n for n in self.names if n.partition("[")[0] not in surface.idle + surface.fixed]
        is_all = profile is True or (profile in ("all", ["all"], ("all",)) and "all" not in known)
        self.asked = choose("parameter", None if is_all else profile or [], known)
        self._use(1e-6, 1e-2)
        with context.timed("starts", "Climbing from many starts"):
            self.starts = optima.starting_points(self.shared, draws, count, self.executor)
            if not len(self.starts):
                centre = surface.centre * surface.units
                explain_impossible(
                    self.problem, density, centre, context.settings, "No draw from the priors"
                )
            self.tops = self.executor.map(optima.climb, self.starts, self.shared)

    def _use(self, tolerance: float, softness: float) -> None:
        self.context.use(self.problem.control(tolerance))
        self.surface = self.surface.using(self.context.settings.control, softness)
        self.shared = Broadcast(self.surface)

    def _polished(self, found: Sequence[LocalOptimum]) -> list[LocalOptimum]:
        tops = self.executor.map(optima.polish, [one.top for one in found], self.shared)
        pairs = zip(found, tops, strict=True)
        return optima.distinct(
            self.surface, [LocalOptimum(top, one.starts, ok) for one, (top, ok) in pairs]
        )

    def run(self) -> Estimation:
        context = self.context
        found = optima.distinct(
            self.surface, [LocalOptimum(top, 1, False) for top in self.tops], 10 * LEVEL
        )
        if not found:
            raise ModelError(
                "The gradient is not finite at any start. Look for the root, power or logarithm "
                "of something that is zero, such as an empty compartment."
            )
        for tolerance in _TOLERANCES:
            self._use(tolerance, 1e-4)
            self.error = context.solver_error(found[0].top.x[None] * self.surface.units)
            if self.error < LEVEL / 50:
                break
        with context.timed("optima"):
            found = self._polished(found)
        with context.timed("profiles", "Profiling"):
            for _ in range(4):  # A profile may come upon a better fit.
                profiles = self._profiles(found)
                best = max(profiles.values(), key=lambda p: p.heights.max(), default=None)
                if best is None or best.heights.max() < found[0].top.height + LEVEL / 5:
                    break
                higher = optima.climb(best.xs[best.heights.argmax()], self.shared)
                found = self._polished([*found, LocalOptimum(higher, 0, False)])
            else:
                found[0] = found[0]._replace(is_settled=False)
        return self._concluded(found, profiles)

    def _profiles(self, found: list[LocalOptimum]) -> dict[str, Profile]:
        surface, top = self.surface, found[0].top
        spreads = {
            n: Measure(surface, surface.names.index(n), top.x).spread(top) for n in self.parameters
        }
        weak = [name for name, spread in spreads.items() if not spread < _WEAK]
        steps = {p.name for p in self.problem.priors.free if p.step_sd}
        weak.sort(key=lambda name: name.partition("[")[0] in steps)
        names = list(dict.fromkeys([*self.asked, *weak[:_MOST_UNASKED]]))
        common = (self.shared, [one.top for one in found], self.starts[-_TRIED_AGAIN:])
        profiles: dict[str, Profile] = {}
        for _ in range(2):  # Near a bound, curvature does not show all that move along a ridge.
            indices = list(map(surface.names.index, names))
            profiles |= zip(names, self.executor.map(profile_of, indices, *common), strict=True)
            moved = {
                n for own in profiles.values() for n in partners(surface, own, self.parameters)
            }
            names = [n for n in self.parameters if n in moved and n not in profiles][:_MOST_UNASKED]
        self.unchecked = [n for n in self.parameters if n in {*weak, *moved} and n not in profiles]
        return profiles

    def _concluded(self, found: list[LocalOptimum], profiles: dict[str, Profile]) -> Estimation:
        surface, top = self.surface, found[0].top
        values = pd.DataFrame([surface.values(one.top.x) for one in found], columns=surface.names)
        table = pd.DataFrame(
            {"estimate": values.loc[0, self.names], "lower": np.nan, "upper": np.nan, "status": ""}
        )
        for name, profile in profiles.items():
            table.loc[name, "status"] = status_of(profile)
            if name in self.asked:
                table.loc[name, ["lower", "upper"]] = profile.ends
        idle = [name for name in self.names if name.partition("[")[0] in surface.idle]
        table.loc[idle, ["estimate", "status"]] = np.nan, NOT_IDENTIFIED
        table.loc[self.unchecked, "status"] = "may be weakly identified"
        trace = self._trace(found)
        trace.record["warnings"] += [
            *findings(surface, profiles, self.parameters),
            *self._doubts(found, values, idle),
            *filter(None, (misfit(trace, name) for name in trace.record["targets"])),
        ]
        about = {
            "log_likelihood": [one.top.height for one in found],
            "starts": [one.starts for one in found],
        }
        points = [
            pd.DataFrame({"parameter": name, "value": own.values, "drop": top.height - own.heights})
            for name, own in profiles.items()
        ]
        return Estimation(
            trace,
            table.rename_axis("parameter"),
            pd.concat([pd.DataFrame(about), values[self.parameters]], axis=1).rename_axis(
                "optimum"
            ),
            pd.concat(
                points or [pd.DataFrame(columns=["parameter", "value", "drop"])]
            ).drop_duplicates(ignore_index=True),
        )

    def _trace(self, found: list[LocalOptimum]) -> Trace:
        context, problem, best = self.context, self.problem, found[0]
        point = best.top.x * self.surface.units
        is_read = np.isin(self.surface.owners, list(problem.system.parameters))
        problems = ["The optimiser was still climbing."] * (not best.is_settled)
        if (self.surface.excess(best.top.x) > 0).any():
            problems.append("No values were found that keep within the study's bounds.")
        if self.error > 10 * LEVEL:
            problems.append(f"The solver's error moves the log-likelihood by {self.error:.2g}.")
        about = {
            "starts": len(self.starts),
            "reached": best.starts,
            "estimated": int((self.surface.is_free & is_read).sum()),
            "description": (
                f"The likelihood was maximised by BFGS from {counted(len(self.starts), 'start')}, "
                f"with seed {context.config.seed}. The priors gave only the starts and the range "
                f"of each parameter. An interval holds the values whose profile log-likelihood is "
                f"within {CUTOFF:.2f} of the greatest."
            ),
        }
        solver = {"log_likelihood_error": self.error}
        trace = context.conclude(
            {"point": point[None, None]}, problems, [], about, solver, noiseless=False
        )
        modelled, predictions = (
            context.density.value.terms(point, self.surface.control).modelled,
            {},
        )
        for term, own in zip(problem.terms, modelled, strict=True):
            repeated = {key: np.tile(value, (_PREDICTIONS, 1)) for key, value in own.items()}
            drawn = term.target.draw(context.for_draws, **term.arguments(repeated))
            predictions[term.name] = (("chain", "draw", term.dim), np.asarray(drawn, float)[None])
        trace = replace(
            trace, groups=trace.groups | {"posterior_predictive": xr.Dataset(predictions)}
        )
        identify(trace, problem.metadata)
        return trace

    def _doubts(
        self, found: list[LocalOptimum], values: pd.DataFrame, idle: list[str]
    ) -> list[str]:
        problem, best, doubts = self.problem, found[0], []
        for i, other in enumerate(found[1:4], start=1):
            if (gap := best.top.height - other.top.height) < CUTOFF + 1:
                own = values[self.parameters].iloc[[0, i]]
                name = (own.diff().iloc[1].abs() / own.abs().max()).idxmax()
                doubts.append(
                    f"Another optimum fits almost as well, {gap:.2f} lower in log-likelihood, with "
                    f"{name} = {own[name].iloc[1]:.4g} against {own[name].iloc[0]:.4g}. An "
                    f"interval spans all optima within {CUTOFF:.2f}, and the values between them."
                )
        if best.starts < 2:
            doubts.append(
                f"The best fit was reached from {best.starts} of {len(self.starts)} starts, so a "
                "better one may have been missed. Try more starts."
            )
        if idle:
            doubts.append(
                f"The data cannot identify {listing(idle)}, which no target depends on. Outputs "
                "take them at their priors' medians."
            )
        if self.unchecked:
            doubts.append(
                f"The data may also say little about {listing(self.unchecked, 6)}. Profile them to "
                "see."
            )
        bounds = [term.name for term in problem.terms if term.is_constraint and term.weight]
        if binding := [
            n for n, gap in zip(bounds, self.surface.excess(best.top.x), strict=True) if gap > -1e-3
        ]:
            doubts.append(
                f"The estimate lies on the bound {listing(binding)}, so AIC is only rough."
            )
        if weighted := [
            t.name for t in problem.terms if t.weight not in (0, 1) and not t.is_constraint
        ]:
            doubts.append(
                f"The terms of {listing(weighted)} are weighted, so this is not a true likelihood. "
                "Intervals do not have their 95%, and AIC does not hold."
            )
        if walks := [p.name for p in problem.priors.free if p.step_sd]:
            doubts.append(
                f"Without a prior, each of {listing(walks)} is a free parameter, so the curve "
                "follows the noise. A fit smooths it; or give it longer steps."
            )
        return doubts
