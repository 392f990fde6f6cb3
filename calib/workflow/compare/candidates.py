"""Fits of the same data, side by side."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from calib.errors import DataError, listing
from calib.likelihoods.target import families
from calib.results import loo
from calib.results.trace import Trace, quantiles
from calib.support.stamps import written

TOTAL = "total"
# Differences in elpd below 4, or below twice their standard error, are too small to act on
# (Sivula, Magnusson, Matamoros and Vehtari). Those in a median log-likelihood, below 2.
_LEAST_ELPD, _LEAST_ERRORS, _LEAST_LOG_LIKELIHOOD = 4, 2, 2
_FEWEST_DRAWS = 100
_NOT_SAID = "not said"


def _observed(trace: Trace) -> list[str]:
    return [name for name, about in trace.record["targets"].items() if not about["constraint"]]


def _measure(trace: Trace, target: str) -> str:
    """What a target's likelihood gives. Older runs record only its family."""
    about = trace.record["targets"][target]
    arguments = (
        trace.record.get("methods", {}).get("targets", {}).get(target, {}).get("arguments", {})
    )
    if arguments.get("centre") == ["text", "data"]:
        return "a density of the model's value"
    discrete = about.get("discrete", getattr(families().get(about["family"]), "discrete", None))
    return {True: "a probability", False: "a density", None: _NOT_SAID}[discrete]


class Candidates:
    def __init__(self, runs: Mapping[str, Trace]) -> None:
        if len(runs) < 2:
            raise DataError("A comparison needs two or more runs. Name another.")
        self.runs = dict(runs)
        (first, reference), *others = self.runs.items()
        self.targets = _observed(reference)
        for name, trace in self.runs.items():
            if not _observed(trace) or len(trace.predictions(_observed(trace)[0])) < _FEWEST_DRAWS:
                raise DataError(
                    f"{name!r} cannot be scored: a comparison needs observations, and "
                    f"{_FEWEST_DRAWS} draws or more. Fit it again."
                )
        for name, trace in others:
            difference = _difference(reference, trace)
            if difference:
                raise DataError(
                    f"{first!r} and {name!r} were fitted to different data: {difference}. "
                    "Likelihoods of different data cannot be compared. Fit both to the same."
                )
        self.synthetic = any(trace.synthetic for trace in self.runs.values())
        self.total = TOTAL if TOTAL not in self.targets else "all targets"

    @property
    def title(self) -> str:
        return f"{'SYNTHETIC: ' * self.synthetic}Comparison of {', '.join(self.runs)}"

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
        return {n: {t: loo.scores(r, t) for t in self.targets} for n, r in self.runs.items()}

    @cached_property
    def objections(self) -> dict[str, list[str]]:
        """For each target, what makes its leave-one-out score invalid in any candidate."""
        return {
            target: list(
                dict.fromkeys(o for r in self.runs.values() for o in loo.objections(r, target))
            )
            + ["scored on different scales"] * (target in self._unlike)
            for target in self.targets
        }

    @cached_property
    def _measures(self) -> dict[str, dict[str, str]]:
        return {t: {n: _measure(trace, t) for n, trace in self.runs.items()} for t in self.targets}

    @cached_property
    def _unlike(self) -> list[str]:
        """Targets that have a density in one candidate and a probability in another."""
        return [t for t, own in self._measures.items() if len(set(own.values()) - {_NOT_SAID}) > 1]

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
                if set(targets) & set(self._unlike):
                    difference = np.full(elpd.size, np.nan)
                scores = [self.scores[name][target] for target in targets]
                objections = dict.fromkeys(o for target in targets for o in self.objections[target])
                rows[name, column] = quantiles(draws[column].to_numpy(), 2.5, 50, 97.5) | {
                    "elpd_loo": elpd.sum(),
                    "elpd_se": _error_of_sum(elpd),
                    "elpd_diff": difference.sum(),
                    "elpd_diff_se": _error_of_sum(difference),
                    "max_pareto_k": max(s.pareto_k.max() for s in scores),
                    "n_high_pareto_k": sum(s.unreliable for s in scores),
                    "loo_valid": not objections,
                    "loo_objections": ", ".join(objections),
                    "converged": self.runs[name].record["converged"],
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["run", "target"])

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

    def notes(self) -> list[str]:
        """What the runs' own readers were told; by name where it is not said of all."""
        said = {name: trace.record["notes"] for name, trace in self.runs.items()}
        found = []
        for note in dict.fromkeys(note for notes in said.values() for note in notes):
            names = [name for name, notes in said.items() if note in notes]
            found.append(note if len(names) == len(said) else f"{', '.join(names)}: {note}")
        return found

    def _weighted_unequally(self) -> list[str]:
        abouts = [trace.record["targets"] for trace in self.runs.values()]
        return [t for t in self.targets if len({a[t]["pointwise_weight"] for a in abouts}) > 1]

    def warnings(self) -> list[str]:
        found = []
        unconverged = [name for name, trace in self.runs.items() if not trace.record["converged"]]
        if unconverged:
            found.append(f"NOT CONVERGED: {listing(unconverged)}. Their scores cannot be trusted.")
        if approximate := [name for name, trace in self.runs.items() if trace.approximate]:
            found.append(
                f"{listing(approximate)} came from ABC, which does not fit the likelihood that is "
                "compared here. Compare the parameters and outputs, not the scores."
            )
        if unequal := self._weighted_unequally():
            found.append(
                f"The candidates weight {listing(unequal)} differently, so those contributions "
                "and the totals are not comparable."
            )
        for target, measures in self._measures.items():
            if target in self._unlike:
                kinds = [f"{measure} in {name!r}" for name, measure in measures.items()]
                found.append(
                    f"The likelihood of {target!r} is {_joined(kinds)}. A density changes with the "
                    "data's unit and has no upper limit, so those contributions and the totals "
                    "are not comparable. Use families of one kind, or compare back-tests."
                )
            elif unsaid := [name for name, measure in measures.items() if measure == _NOT_SAID]:
                found.append(
                    f"In {listing(unsaid)}, {target!r} does not say whether it gives a probability "
                    "or a density, and the ranking holds only if all give the same. Say so with "
                    "Custom(..., discrete=)."
                )
        invalid = [f"{t!r} is {_joined(o)}" for t, o in self.objections.items() if o]
        if invalid:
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
        if self._weighted_unequally():
            return "The candidates cannot be ranked, because they weight the data differently."
        if self._unlike:
            return (
                "The candidates cannot be ranked, because a density cannot be compared with a "
                f"probability, as for {listing(self._unlike)}."
            )
        if any(trace.approximate for trace in self.runs.values()):
            return "The candidates cannot be ranked by likelihood, because ABC does not fit it."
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
        parts = [lead]
        if close.any():
            parts.append(f"It cannot be told apart from {listing(others.index[close])}.")
        if not close.all():
            parts.append(f"It is clearly ahead of {listing(others.index[~close])}.")
        return (
            "NOT CONVERGED: do not use this ranking. " * (not totals.converged.all())
        ) + " ".join(parts)


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(terms.size * terms.var()))


def _difference(one: Trace, other: Trace) -> str | None:
    if set(_observed(one)) != set(_observed(other)):
        return f"the targets are {listing(_observed(one))} against {listing(_observed(other))}"
    for target in _observed(one):
        key = f"target:{target}"
        if one.record["input_hashes"][key] != other.record["input_hashes"][key]:
            a, b = (trace.groups["observed_data"][target].to_series() for trace in (one, other))
            if not a.index.equals(b.index):
                spans = [
                    f"{len(s)} from {written(s.index[0])} to {written(s.index[-1])}" for s in (a, b)
                ]
                return f"the dates of {target!r} differ ({spans[0]}, against {spans[1]})"
            if (a.to_numpy() != b.to_numpy()).any():
                i = int(np.argmax(a.to_numpy() != b.to_numpy()))
                return f"{target!r} is {a.iloc[i]:g} against {b.iloc[i]:g} on {written(a.index[i])}"
            return f"the periods, strata or numbers tested of {target!r} differ"
    return None
