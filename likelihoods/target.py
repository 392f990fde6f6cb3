"""What all targets share: matching observations to the model's days and strata."""

from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import DataError, ModelError, counted, listing, unknown
from calib.io.observations import Observations, covered_days, has_sums
from calib.likelihoods.aggregation import doubts
from calib.likelihoods.observations import (
    UNNAMED,
    as_series,
    beside,
    daily_doubts,
    of_other_lengths,
    windows,
)
from calib.likelihoods.readings import TargetReader
from calib.model.language.quantity import Quantity, as_quantity
from calib.model.model import Model, structure_of
from calib.model.symbols.calendar import MOST_DAYS
from calib.posterior.terms import Term
from calib.support.periods import lengths
from calib.support.stamps import is_plain, written
from calib.support.stored_names import stored_classes

# A mean between this and zero is the solver's rounding. One below it is a fault in the model.
_REAL_NEGATIVE = -0.01
_TINY = 1e-14


class Options(TypedDict, total=False):
    """The keywords that every target takes. See `Target`."""

    name: str
    weight: float
    reduction: str
    period: str | float
    aggregate: str | Mapping[str, str]
    lag: float


class Range(NamedTuple):
    """Where known values must lie."""

    low: float = -np.inf
    high: float = np.inf
    open: bool = False

    def excludes(self, values: np.ndarray) -> np.ndarray:
        at_an_end = (values == self.low) | (values == self.high)
        return (values < self.low) | (values > self.high) | (self.open & at_an_end)

    def __str__(self) -> str:
        if np.isfinite(self.high):
            return f"{'strictly ' * self.open}between {self.low:g} and {self.high:g}"
        return f"above {self.low:g}" if self.open else f"{self.low:g} or more"


POSITIVE, NON_NEGATIVE, SHARE = Range(0, open=True), Range(0), Range(0, 1)


def positive_mean(mean: Variable) -> Variable:
    """A mean that has a logarithm; NaN where the model is really negative."""
    return pt.switch(mean < _REAL_NEGATIVE, np.nan, pt.maximum(mean, _TINY))


def proportion(share: Variable) -> Variable:
    """A share strictly inside (0, 1); NaN where the model is really outside."""
    return pt.switch((share < -1e-4) | (share > 1 + 1e-4), np.nan, pt.clip(share, _TINY, 1 - _TINY))


class Target:
    """Observations of one output. Missing values (NaN) are skipped, never read as zero.

    A family's other arguments may each be a number, the name of a parameter or an output, a
    quantity, or one known value for each observation.

    Parameters
    ----------
    output
        The name of a model's output, or a quantity.
    data
        What `calib.read_series` returns; a pandas Series indexed by date, periods or intervals,
        perhaps with further levels named after dimensions; a DataFrame with a column for each
        stratum; an xarray; or a dict. A model in years also takes years for dates, and one without
        dates takes times.
    name
        Defaults to the output's.
    weight
        Multiplies the target's log-likelihood. Below 1, the data count for less.
    reduction
        "sum", or "mean" to make the whole series weigh as much as one observation.
    period
        What each observation covers: "day"; "week", dated by its first day; "week_ending"; a
        number of days from its date, or text such as "14 days"; or the "month", "quarter" or
        "year" of its date. Counts that are not daily must say. For data that are indexed by
        numbers, it is a length in the model's unit.
    aggregate
        Whether the output is added ("sum") or averaged ("mean") over a period. Counts are added,
        and a survey's levels averaged, without being told. A dict says it for other arguments too,
        as in ``{"output": "mean", "tested": "sum"}``.
    lag
        Compare each observation with the model this much earlier, in the model's unit. An argument
        that is a function of time alone is still read on the observation's own dates.
    """

    is_survey: ClassVar[bool] = False  # Of a proportion: may be sparse, and may repeat a date.
    counts_events: ClassVar[bool] = False  # So running totals and corrections are mistakes.
    discrete: bool | None = None  # Whether it gives probabilities of counts, or a density.
    counted_arguments: ClassVar[tuple[str, ...]] = ()  # Numbers of people, whose days add up.
    per_event_arguments: ClassVar[tuple[str, ...]] = ()  # Chances that apply to each event.
    data_range: ClassVar[Range] = Range()
    ranges: ClassVar[Mapping[str, Range]] = {}

    # One entry for each observation, in order of date.
    _read: Observations | None
    _observed: np.ndarray
    _dates: pd.Index
    _first: pd.Index
    _last: pd.Index
    _known: dict[str, np.ndarray]
    _strata: dict[Any, pd.Index]
    # How they are compared with the model.
    _modelled: dict[str, Any]
    _aggregate: dict[str, str]
    _lag: float
    _period: Any
    _is_stated: bool  # What each covers.
    _is_by_row: ClassVar[bool] = False  # Each is of the output's row for its date, unless stated.
    _warnings: list[str]
    incomplete_from: pd.Timestamp | None = None
    _unchangeable: tuple[str, ...] = ()

    def __init__(
        self,
        output: Any,
        data: Any,
        arguments: Mapping[str, Any],
        *,
        name: str | None = None,
        weight: float = 1.0,
        reduction: str = "sum",
        period: str | float | None = None,
        aggregate: str | Mapping[str, str] | None = None,
        lag: float = 0,
    ) -> None:
        self.name = output if name is None else name
        self.output, self.weight, self.reduction = output, weight, reduction
        self._check_settings()
        what = self._what
        by_key = aggregate if isinstance(aggregate, Mapping) else {"output": aggregate}
        self._aggregate = {key: how for key, how in by_key.items() if how}
        for key, how in self._aggregate.items():
            if key not in ("output", *arguments):
                raise ModelError(f"{what}: {unknown('argument', key, ['output', *arguments])}")
            if how not in ("sum", "mean"):
                raise ModelError(f"{what}: {unknown('aggregate', how, ['sum', 'mean'])}")
        if not (isinstance(lag, Real) and np.isfinite(lag)):
            raise ModelError(f"{what} has lag {lag!r}. Give a number, or use Quantity.delayed.")
        if abs(lag) > MOST_DAYS:
            raise ModelError(f"{what} has a lag of {lag}, longer than any run. Shorten it.")
        self._lag, self._period = lag, period
        self._read = read = data if isinstance(data, Observations) else None
        if read:
            self._require_periods(read, period)
        series = as_series(data, what)
        self._modelled = {
            k: v for k, v in arguments.items() if isinstance(v, str | Quantity | Variable)
        }
        known = {
            key: beside(data, series, value, f"{what}: {key}")
            for key, value in arguments.items()
            if key not in self._modelled
        }
        dates, first, last = windows(series.index, period, what)
        if read:
            first, last = covered_days(read)
        self._is_stated = period is not None or read is not None or not (first == last).all()
        is_clear = self._is_stated or self.is_survey or is_plain(dates)
        self._warnings = [] if is_clear else daily_doubts(series, dates, what)
        present = series.notna().to_numpy()
        if (longer := of_other_lengths(data, dates, lengths(first, last))).any():
            if longer.all():
                raise DataError(
                    f"{what} has values that cover several days each. Give it what read_series "
                    "returned, and not its .values."
                )
            present = present & ~longer
            self._warnings.append(
                f"{what} leaves out {counted(longer.sum(), 'value')} of longer periods, such as "
                "that "
                f"of {dates[longer][0]:%Y-%m-%d}. To fit them too, give it what read_series "
                "returned, and not its .values."
            )
        if not present.any():
            raise DataError(f"{what} has no observations. Check the filter or dates that made it.")
        kept = np.flatnonzero(present)[np.argsort(dates[present], kind="stable")]
        self.skipped = int((~present).sum())
        self._dates, self._first, self._last = dates[kept], first[kept], last[kept]
        self._observed = series.to_numpy()[kept]
        self._known = {key: values[kept] for key, values in known.items()}
        levels = series.index.names[1:]
        self._strata = {n: series.index.get_level_values(i + 1)[kept] for i, n in enumerate(levels)}
        self._check_values()
        self._unchangeable = ("data", "positive", "period", "aggregate", "lag", *arguments)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._unchangeable and type(self).__module__.startswith("calib."):
            raise ModelError(
                f"{self._what}: its {name} cannot be changed once it is made. Make a new target, "
                "and put it in study.targets."
            )
        super().__setattr__(name, value)

    @property
    def _what(self) -> str:
        return f"Target {self.name!r}"

    def _check_settings(self) -> None:
        """Of what may be edited, and so is checked again when it is used."""
        name, weight = self.name, self.weight
        if not isinstance(name, str) or not name.strip() or set(name) & set("/[]\0"):
            raise ModelError("A target needs a name without / [ or ]. Give it one with name=.")
        if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
            raise ModelError(f"{self._what} has weight {weight!r}. Give a number, zero or more.")
        if self.reduction not in ("sum", "mean"):
            known = ["sum", "mean"]
            raise ModelError(f"{self._what}: {unknown('reduction', self.reduction, known)}")

    def editable(self) -> Any:
        """All that can be edited in place. A quantity cannot, so it counts by identity."""
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return {
            key: id(v) if isinstance(v, Quantity | Variable) else v for key, v in public.items()
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__} target {self.name!r}: {self._observed.size} observations>"

    # What a family supplies. `model` is the output's value for each observation.

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any:
        raise NotImplementedError

    def expected(self, model: np.ndarray, **arguments: np.ndarray) -> np.ndarray:
        """What the model expects each observation to be."""
        return model

    def excess(self, model: Variable) -> Variable | None:
        """For a hard constraint, how far each part is broken; negative where it holds."""
        return None

    def error(
        self, observed: np.ndarray, model: np.ndarray, **arguments: np.ndarray
    ) -> float | None:
        """For a family that defines one, its distance between model and data."""
        return None

    def abc_distance(
        self, observed: np.ndarray, simulated: np.ndarray, arguments: Mapping[str, np.ndarray]
    ) -> float:
        """For ABC: a mean squared error, in proportion to each count or else to the data's size."""
        error = self.error(observed, **arguments)
        if error is not None:
            return error
        if self.counts_events:
            return float(np.mean((np.log1p(simulated) - np.log1p(observed)) ** 2))
        return float(np.mean((simulated - observed) ** 2) / (np.mean(observed**2) or 1))

    def detached(self) -> "Target":
        light = copy(self)
        light.output, light._modelled, light._read = None, {}, None
        return light

    def without_rounding(self) -> "Target":
        """For values that no solver has rounded, if it can then be simpler."""
        return self

    def _require_periods(self, read: Observations, stated: Any) -> None:
        if stated is not None:
            raise DataError(f"{self._what} has its period from read_series. Give period= there.")
        if self.counts_events:
            read.require_counts()
        if read.periods is None and not self.is_survey:
            raise DataError(
                f"{self._what}: what each value of {read.source} covers is in doubt. Read it with "
                "a period: 'day', 'week' (dated by its first day), 'week_ending', 'month' or the "
                "like."
            )

    def _refuse(self, bad: np.ndarray, values: np.ndarray, label: str, need: object) -> None:
        if bad.any():
            i = int(np.argmax(bad))
            raise DataError(
                f"{self._what}: {label} is {values[i]:g} on {written(self._dates[i])}, but must be "
                f"{need}. Correct it, or mark that observation as missing with NaN."
            )

    def _check_values(self) -> None:
        self._refuse(
            self.data_range.excludes(self._observed), self._observed, "the value", self.data_range
        )
        for key, values in self._known.items():
            self._refuse(~np.isfinite(values), values, key, "a number")
            allowed = self.ranges.get(key, Range())
            self._refuse(allowed.excludes(values), values, key, allowed)
        if not is_plain(self._dates):
            self._require_no_overlap(self._first, self._last)

    def _require_no_overlap(self, first: Any, last: Any) -> None:
        if self.is_survey:
            return
        spans = pd.DataFrame({"first": first, "last": last})
        groups = [np.asarray(labels) for labels in self._strata.values()] or [np.zeros(len(spans))]
        overlaps = spans["first"] <= spans.groupby(groups)["last"].shift()
        if overlaps.any():
            raise DataError(
                f"{self._what} covers {written(spans['first'][overlaps].iloc[0])} twice. Add up or "
                "filter the rows that share a date, and check the period."
            )

    def bind(self, model: Model) -> Term:
        """Check the target against a model, and say what it reads from a run."""
        self._check_settings()
        scope, outputs = structure_of(model).scope, structure_of(model).outputs
        if isinstance(self.output, str) and self.output not in outputs:
            raise ModelError(f"{self._what}: {unknown('output', self.output, outputs)}")
        quantities = {
            key: self._quantity(model, value, key)
            for key, value in {"model": self.output, **self._modelled}.items()
        }
        output = quantities["model"]
        if self._read and has_sums(self._read) and self._is_of_shares(output):
            raise DataError(
                f"{self._what} holds proportions, but rows or strata of {self._read.source} were "
                "added up. Give one row for each of the model's strata, or counts with total=."
            )
        strata = self._positions(model, output)
        for key, quantity in quantities.items():
            lacking = [dim for dim in quantity.dims if dim not in strata]
            if lacking:
                raise DataError(
                    f"{self._what}: {'the output' if key == 'model' else key} is by "
                    f"{listing(lacking)}, but the data is not. Compare the data with an output "
                    "that is summed over that, or give data for each stratum."
                )
        reader = TargetReader(self, output)
        readings, timing = reader.readings(quantities, strata), reader.timing
        labels = scope.dimensions.labels
        return Term(
            target=self,
            dates=timing.dates,
            first_days=timing.first_days,
            lengths=timing.lengths,
            strata={dim: np.asarray(labels[dim][where]) for dim, where in strata.items()},
            observed=self._observed,
            known=self._known,
            readings=readings,
            read=self._read,
            weight=self.weight / (self._observed.size if self.reduction == "mean" else 1),
            warnings=[*self._warnings, *doubts(self, output, readings["model"], reader.single)],
            incomplete_from=self.incomplete_from,
        )

    def _is_of_shares(self, output: Quantity) -> bool:
        """Whether the observations are themselves proportions."""
        return not self.discrete and (self.is_survey or output.kind == "ratio")

    def _quantity(self, model: Model, value: Any, key: str) -> Quantity:
        if not isinstance(value, str):
            return as_quantity(structure_of(model).scope, value, f"{self._what}: {key}")
        outputs = structure_of(model).outputs
        return outputs[value].quantity if value in outputs else model.parameter(value)

    def _positions(self, model: Model, output: Quantity) -> dict[str, np.ndarray]:
        dimensions, positions = structure_of(model).scope.dimensions, {}
        unclaimed = [dim for dim in output.dims if dim not in self._strata]
        for name, labels in self._strata.items():
            dim = unclaimed[0] if name in (UNNAMED, None) and len(unclaimed) == 1 else name
            if dim not in output.dims:
                raise DataError(
                    f"{self._what}: the data is split by {name or 'an unnamed level'}, but the "
                    f"output's dimensions are {listing(output.dims)}. Name the data's strata "
                    "after one of those, or pick or add up its columns."
                )
            try:
                where = {label: dimensions.position(dim, label) for label in labels.unique()}
            except ModelError as error:
                raise DataError(f"{self._what}: {error}") from None
            positions[dim] = np.array([where[label] for label in labels])
        return positions


def families() -> dict[str, type[Target]]:
    """calib's own, by the names that run folders hold."""
    return stored_classes("likelihood")
