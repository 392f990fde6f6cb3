"""What a fit leaves behind, and the tables made from it."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib.model.symbols.calendar import Calendar
from calib.model.symbols.undated import stored_calendar
from calib.results.convergence import diagnose
from calib.stochastic.trajectory import Path
from calib.support.periods import last_of
from calib.support.stamps import as_stamp, for_users

PERCENTS = (2.5, 25, 50, 75, 97.5)


def evenly(size: int, most: int) -> np.ndarray:
    """Up to ``most`` positions, spread from the first to the last of ``size``."""
    return np.linspace(0, size - 1, min(most, size)).round().astype(int)


def by_element(dataset: xr.Dataset, *whole: str) -> dict[str, np.ndarray]:
    """Each variable cut into strata, named as ``beta[0-4]``, with the dimensions ``whole`` kept."""
    elements = {}
    for name, variable in dataset.data_vars.items():
        dims = [dim for dim in variable.dims if dim not in whole]
        values = variable.transpose(*dims, *whole).values
        labels = [variable.indexes[dim].astype(str) for dim in dims]
        for index in itertools.product(*map(range, values.shape[: len(dims)])):
            text = ", ".join(labels[axis][i] for axis, i in enumerate(index))
            elements[f"{name}[{text}]" if dims else str(name)] = values[index]
    return elements


def quantiles(values: np.ndarray, *percents: float) -> dict[str, np.ndarray]:
    """Columns ``q2.5`` and so on, over the first axis."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(np.asarray(values, dtype=float), np.divide(percents, 100), axis=0)
    return {f"q{percent:g}": column for percent, column in zip(percents, found, strict=True)}


def quantiles_by_date(outputs: xr.Dataset, over: str) -> pd.DataFrame:
    """By dated output and date, the median and the 50% and 95% intervals."""
    dated = outputs[[name for name, v in outputs.data_vars.items() if "date" in v.dims]]
    tables = [
        pd.DataFrame(
            {"output": name, "date": outputs["date"].values} | quantiles(values, *PERCENTS)
        )
        for name, values in by_element(dated, over, "date").items()
    ]
    empty = pd.DataFrame(columns=["output", "date", *(f"q{p:g}" for p in PERCENTS)])
    return for_users(pd.concat(tables, ignore_index=True)) if tables else empty


@dataclass
class Trace:
    """``groups`` are ArviZ's. ``outputs``, and what each observation is ``expected`` to be, are
    kept for an even sample of the draws. ``record`` is the content of ``run.json``. ``inputs`` are
    for plots, and ``model`` is a `SavedModel` as data; a trace may lack both. One that has no form
    as data is the ``unstored_model``, which lasts only as long as this process. The
    ``paths`` of a stochastic model's outputs let a forecast go on from them."""

    groups: dict[str, xr.Dataset]
    outputs: xr.Dataset
    expected: xr.Dataset
    record: dict[str, Any]
    inputs: xr.Dataset = field(default_factory=xr.Dataset)
    model: dict[str, Any] | None = None
    unstored_model: Any = None
    paths: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def is_filtered(self) -> bool:
        """Each log-likelihood term is then of an observation given the earlier ones."""
        return "particles" in self.record.get("sampler", {})

    def path(self, sample: int) -> Path:
        return Path(self.paths["begins"].values, self.paths["keys"].values[sample])

    @property
    def approximate(self) -> bool:
        return bool(self.record.get("approximate"))

    @property
    def synthetic(self) -> bool:
        return self.record["synthetic"]

    @property
    def title(self) -> str:
        record = self.record
        settings = [record["variant"]] if record["variant"] else []
        settings += [f"{key}={value}" for key, value in record["options"].items()]
        return (
            "SYNTHETIC: " * self.synthetic
            + "APPROXIMATE: " * self.approximate
            + record["study"]
            + (f" ({', '.join(settings)})" if settings else "")
        )

    @property
    def calendar(self) -> Calendar:
        dates, methods = self.outputs.indexes["date"], self.record.get("methods", {})
        return stored_calendar(dates[0], dates.size, methods.get("calendar"))

    def _last_day(self, target: str) -> Any:
        known = self.groups["constant_data"]
        first, days = (known[f"{target}_{key}"].values for key in ("first_day", "days"))
        return as_stamp(last_of(first, days).max())

    @property
    def last_day_of_data(self) -> Any:
        targets = self.record["targets"]
        names = [name for name, about in targets.items() if not about["constraint"]] or targets
        return max(map(self._last_day, names))

    @property
    def last_day_informed(self) -> Any:
        """The model's last day that data with any weight were compared with, after their lag."""
        calendar, targets = self.calendar, self.record["targets"]
        observed = [name for name, about in targets.items() if not about["constraint"]] or targets
        described = self.record.get("methods", {}).get("targets", {})
        ends = [
            calendar.after(self._last_day(name)) - described.get(name, {}).get("lag", 0)
            for name in [n for n in observed if targets[n]["pointwise_weight"]] or observed
        ]
        return calendar.last_before(min(max(ends), calendar.edges[-1]))

    def draws(self, group: str = "posterior", *, derived: bool = True) -> dict[str, np.ndarray]:
        """Each parameter's draws, by chain and draw."""
        dataset = self.groups[group]
        return by_element(
            dataset if derived else dataset[list(self.record["parameters"])], "chain", "draw"
        )

    @cached_property
    def summary(self) -> pd.DataFrame:
        elements = self.draws()
        draws = np.stack(list(elements.values()), axis=-1)
        flat = draws.reshape(-1, len(elements))
        table = diagnose(draws, list(elements))
        if self.approximate:  # The draws are independent, but may have been resampled.
            effective = min(self.record["sampler"]["effective_draws"], len(flat))
            table = table.assign(ess_bulk=effective, ess_tail=effective, r_hat=np.nan)
        moments = {"mean": flat.mean(axis=0), "sd": pd.DataFrame(flat).std().to_numpy()}
        return pd.DataFrame(moments | quantiles(flat, 2.5, 50, 97.5), table.index).join(table)

    def meaning(self, name: str) -> tuple[str, str]:
        """A parameter's or an output's description and unit, as far as they were given."""
        about = self.record.get("methods", {}).get("parameters", {}).get(name, {})
        said = self.outputs[name].attrs if name in self.outputs else {}
        description = self.record["parameters"].get(name) or said.get("description", "")
        return description, about.get("unit") or said.get("units", "")

    def is_step(self, names: pd.Index) -> np.ndarray:
        """Which of these parameters are steps of random walks, and so of little interest alone."""
        about = self.record.get("methods", {}).get("parameters", {})
        return np.array(
            [about.get(name.partition("[")[0], {}).get("steps", False) for name in names], bool
        )

    def strata(self, target: str) -> np.ndarray:
        """The stratum of each of a target's observations, as text; empty if it has none."""
        observed = self.groups["observed_data"][target]
        labels = [
            observed[f"{target}_{dim}"].values for dim in self.record["targets"][target]["strata"]
        ]
        return np.array(
            [", ".join(row) for row in zip(*labels, strict=True)] or [""] * observed.size
        )

    def predictions(self, target: str) -> np.ndarray:
        """Simulated observations, by draw and observation."""
        values = self.groups["posterior_predictive"][target].values
        return values.reshape(-1, values.shape[-1])

    def sampled(self, group: str = "posterior") -> xr.Dataset:
        """A group at the draws whose outputs are kept, by ``sample``."""
        where = {dim: ("sample", self.outputs[dim].values) for dim in ("chain", "draw")}
        return self.groups[group].isel({dim: xr.Variable(*at) for dim, at in where.items()})

    def contribution_draws(self) -> pd.DataFrame:
        """Each target's log-likelihood, as weighted in the fit, with one row a draw."""
        columns = {}
        for name, target in self.record["targets"].items():
            total = self.groups["log_likelihood"][name].values.sum(axis=-1).ravel()
            weight = target["pointwise_weight"]
            columns[name] = weight * total if weight else np.zeros(total.size)
        return pd.DataFrame(columns)

    def contributions(self) -> pd.DataFrame:
        draws = self.contribution_draws()
        return pd.DataFrame(
            quantiles(draws.to_numpy(), 2.5, 50, 97.5), pd.Index(draws.columns, name="target")
        )

    def verdict(self) -> str:
        record, sampler = self.record, self.record["sampler"]
        if not record["converged"]:
            return " ".join(["NOT CONVERGED: do not use these results.", *record["problems"]])
        if self.approximate:
            return (
                f"Approximate ({sampler['name']}): {sampler['draws']:,} draws within a distance "
                f"of {sampler['threshold']:.4g} of the data, from {record['solver']['solves']:,} "
                "simulations. The intervals depend on that threshold, and are not those of the "
                "exact posterior."
            )
        table = self.summary.loc[list(self.draws(derived=False))]
        return (
            f"Converged: R-hat is at most {table.r_hat.max():.3f}, and bulk and tail ESS at least "
            f"{int(table[['ess_bulk', 'ess_tail']].min().min()):,}, in {sampler['chains']} "
            f"chain{'s' * (sampler['chains'] > 1)} of {sampler['draws']:,} draws."
        )
