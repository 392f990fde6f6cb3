"""Fits of the same data, side by side."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from calib.errors import DataError, listing
from calib.results import loo
from calib.results.trace import Trace, quantiles
from calib.support.compat import effective_size
from calib.support.stamps import written
from calib.workflow.compare.same_data import SameData, joined, observed_targets

# Differences in elpd below 4, or below twice their standard error, are too small to act on
# (Sivula, Magnusson, Matamoros and Vehtari). Those in a median log-likelihood, below 2.
_LEAST_ELPD, _LEAST_ERRORS, _LEAST_LOG_LIKELIHOOD = 4, 2, 2
_FEWEST_DRAWS = 100


class Candidates:
    def __init__(self, runs: Mapping[str, Trace]) -> None:
        self.runs = dict(runs)
        for name, trace in self.runs.items() if len(runs) > 1 else ():
            targets = observed_targets(trace.record)
            if not targets or len(trace.predictions(targets[0])) < _FEWEST_DRAWS:
                raise DataError(
                    f"{name!r} cannot be scored: a comparison needs observations, and "
                    f"{_FEWEST_DRAWS} draws or more. Fit it again."
                )
        self.data = data = SameData(
            {name: trace.record for name, trace in runs.items()},
            lambda name, target: (
                runs[name].groups["observed_data"][target].to_series().rename(written)
            ),
        )
        self.targets, self.total = data.targets, data.total
        self.title, self.synthetic = data.title, data.synthetic
        self.filtered = [name for name, trace in self.runs.items() if trace.is_filtered]

    @cached_property
    def draws(self) -> dict[str, pd.DataFrame]:
        """For each candidate, the total log-likelihood and each target's part, by draw."""
        parts = {
            name: trace.contribution_draws()[self.targets] for name, trace in self.runs.items()
        }
        return {
            n: pd.concat([p.sum(axis=1).rename(self.total), p], axis=1) for n, p in parts.items()
        }

    @cached_property
    def scores(self) -> dict[str, dict[str, loo.Scores]]:
        """NaN if any candidate is stochastic."""
        unknown = loo.Scores(np.full(1, np.nan), np.full(1, np.nan), np.nan, np.zeros(0))
        return {
            name: {t: unknown if self.filtered else loo.scores(run, t) for t in self.targets}
            for name, run in self.runs.items()
        }

    @cached_property
    def objections(self) -> dict[str, list[str]]:
        """For each target, what makes its leave-one-out score invalid in any candidate."""
        return {
            target: ["not independent in a stochastic model"]
            if self.filtered
            else list(
                dict.fromkeys(o for r in self.runs.values() for o in loo.objections(r, target))
            )
            + ["scored on different scales"] * (target in self.data.unlike)
            for target in self.targets
        }

    @property
    def loo_is_valid(self) -> bool:
        return not any(self.objections.values())

    def _elpd(self, name: str, targets: list[str]) -> np.ndarray:
        return np.concatenate([self.scores[name][target].elpd for target in targets])

    @cached_property
    def best(self) -> str:
        """By leave-one-out where that is valid, and otherwise by the median log-likelihood."""
        if self.loo_is_valid:
            return max(self.runs, key=lambda name: self._elpd(name, self.targets).sum())
        return max(self.runs, key=lambda name: self.draws[name][self.total].median())

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = {}
        for name, draws in self.draws.items():
            for column in draws:
                targets = self.targets if column == self.total else [column]
                elpd = self._elpd(name, targets)
                difference = elpd - self._elpd(self.best, targets)
                if set(targets) & set(self.data.unlike):
                    difference = np.full(elpd.size, np.nan)
                scores = [self.scores[name][target] for target in targets]
                objections = dict.fromkeys(o for target in targets for o in self.objections[target])
                rows[name, column] = (
                    quantiles(draws[column].to_numpy(), 2.5, 50, 97.5)
                    | {
                        "elpd_loo": elpd.sum(),
                        "elpd_se": _error_of_sum(elpd),
                        "elpd_diff": difference.sum(),
                        "elpd_diff_se": _error_of_sum(difference),
                        "max_pareto_k": max(s.pareto_k.max() for s in scores),
                        "n_high_pareto_k": 0
                        if self.filtered
                        else sum(s.unreliable for s in scores),
                        "loo_valid": not objections,
                        "loo_objections": ", ".join(objections),
                        "converged": self.runs[name].record["converged"],
                    }
                    | ({"mc_error": self._mc_error(name, column)} if self.filtered else {})
                )
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["run", "target"])

    def _mc_error(self, name: str, column: str) -> float:
        """Of the mean log-likelihood: from the chains, and from correcting a filter's bias."""
        trace, draws = self.runs[name], self.draws[name][column].to_numpy()
        about, by_chain = (
            trace.record["sampler"],
            draws.reshape(trace.groups["posterior"].sizes["chain"], -1),
        )
        of_the_filter = about.get("errors", {}).get(column, about.get("total_error", 0))
        of_the_chains = draws.var() / effective_size(by_chain) if np.ptp(draws) else 0
        return float(np.sqrt(of_the_chains + of_the_filter**2))

    def gains(self, against: str) -> pd.DataFrame:
        """Each candidate's mean weighted log-likelihood by date, less that of ``against``."""

        def by_date(trace: Trace) -> pd.Series:
            parts = {}
            for target in self.targets:
                terms = trace.groups["log_likelihood"][target].mean(["chain", "draw"]).to_series()
                weight = trace.record["targets"][target]["pointwise_weight"]
                parts[target] = (weight * terms).groupby(level=0).sum()
            return pd.concat(parts, names=["target", "date"])

        table = pd.DataFrame({name: by_date(trace) for name, trace in self.runs.items()})
        return table.sub(table[against], axis=0)

    def parameters(self) -> pd.DataFrame:
        parts = {name: trace.summary[["q2.5", "q50", "q97.5"]] for name, trace in self.runs.items()}
        table = pd.concat(parts, names=["run"]).swaplevel()
        return table.loc[table.index.unique("parameter")]

    def warnings(self) -> list[str]:
        found = self.data.warnings()
        if approximate := [name for name, trace in self.runs.items() if trace.approximate]:
            found.append(
                f"{listing(approximate)} came from ABC, which does not fit the likelihood that is "
                "compared here. Compare the parameters and outputs, not the scores."
            )
        invalid = [f"{t!r} is {joined(o)}" for t, o in self.objections.items() if o]
        if invalid and not self.filtered:
            found.append(
                f"Leave-one-out is not a valid score here: {'; '.join(invalid)}. It assumes "
                "independent observations at full weight, and otherwise overstates differences."
            )
        for name in self.runs:
            row = self.table.loc[name, self.total]
            if row.n_high_pareto_k:
                found.append(
                    f"Pareto k is too high (up to {row.max_pareto_k:.2f}) for "
                    f"{row.n_high_pareto_k} of the observations of {name!r}, so its leave-one-out "
                    "score is unreliable."
                )
        return found

    @property
    def why_not_ranked(self) -> str | None:
        if self.data.why_not_ranked:
            return self.data.why_not_ranked
        if any(trace.approximate for trace in self.runs.values()):
            return "The candidates cannot be ranked by likelihood, because ABC does not fit it."
        targets = [self.runs[n].record["targets"][t] for n in self.filtered for t in self.targets]
        if any(about["pointwise_weight"] not in (0, 1) for about in targets):
            return (
                "The candidates cannot be ranked, because a target's weight is no multiplier of a "
                "stochastic model's log-likelihood. Fit them without weights."
            )
        return None

    def verdict(self) -> str:
        if self.why_not_ranked:
            return self.why_not_ranked
        totals = self.table.xs(self.total, level="target")
        others = totals.drop(self.best)
        if self.loo_is_valid:
            lead = f"{self.best!r} predicts best by leave-one-out."
            close = -others.elpd_diff < np.maximum(_LEAST_ELPD, _LEAST_ERRORS * others.elpd_diff_se)
        else:
            lead = (
                f"{self.best!r} has the highest median log-likelihood, which measures fit and does "
                "not penalise extra parameters."
            )
            gap = totals.q50[self.best] - others.q50
            close = (gap < _LEAST_LOG_LIKELIHOOD) | (others["q97.5"] > totals["q2.5"][self.best])
            if self.filtered:
                errors = np.hypot(others.mc_error, totals.mc_error[self.best])
                close |= gap < _LEAST_ERRORS * errors
                lead += f" The Monte Carlo error of a difference is up to {errors.max():.2g}."
        parts = [lead]
        if close.any():
            parts.append(f"It cannot be told apart from {listing(others.index[close])}.")
        if not close.all():
            parts.append(f"It is clearly ahead of {listing(others.index[~close])}.")
        return (
            "NOT CONVERGED: do not use this ranking. " * (not totals.converged.all())
        ) + " ".join(parts)


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(terms.size * terms.var()))
