"""What a fit leaves behind, and the tables made from it. It holds data only: no model, no code."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib.inference.diagnostics import diagnose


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


@dataclass
class Run:
    """``groups`` are ArviZ's. ``outputs``, and what each observation is ``expected`` to be, are
    kept for an even sample of the draws. ``record`` is the content of ``run.json``."""

    groups: dict[str, xr.Dataset]
    outputs: xr.Dataset
    expected: xr.Dataset
    record: dict[str, Any]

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
            + record["study"]
            + (f" ({', '.join(settings)})" if settings else "")
        )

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
        moments = {"mean": flat.mean(axis=0), "sd": pd.DataFrame(flat).std().to_numpy()}
        return pd.DataFrame(moments | quantiles(flat, 2.5, 50, 97.5), table.index).join(table)

    def strata(self, target: str) -> np.ndarray:
        """The stratum of each of a target's observations, as text; empty if it has none."""
        observed = self.groups["observed_data"][target]
        labels = [
            observed[f"{target}_{dim}"].values for dim in self.record["targets"][target]["strata"]
        ]
        return np.array(
            [", ".join(row) for row in zip(*labels, strict=True)] or [""] * observed.size
        )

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

    def output_quantiles(self) -> pd.DataFrame:
        dated = self.outputs[
            [name for name, v in self.outputs.data_vars.items() if "date" in v.dims]
        ]
        percents = (2.5, 25, 50, 75, 97.5)
        tables = [
            pd.DataFrame(
                {"output": name, "date": self.outputs["date"].values} | quantiles(values, *percents)
            )
            for name, values in by_element(dated, "sample", "date").items()
        ]
        empty = pd.DataFrame(columns=["output", "date", *(f"q{p:g}" for p in percents)])
        return pd.concat(tables, ignore_index=True) if tables else empty

    def verdict(self) -> str:
        record, sampler = self.record, self.record["sampler"]
        if not record["converged"]:
            return " ".join(["NOT CONVERGED: do not use these results.", *record["problems"]])
        table = self.summary.loc[list(self.draws(derived=False))]
        return (
            f"Converged: R-hat is at most {table.r_hat.max():.3f}, and bulk and tail ESS at least "
            f"{int(table[['ess_bulk', 'ess_tail']].min().min()):,}, in {sampler['chains']} "
            f"chain{'s' * (sampler['chains'] > 1)} of {sampler['draws']:,} draws."
        )
