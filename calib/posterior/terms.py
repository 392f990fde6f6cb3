"""All that inference knows of a target: the protocol that ``calib.likelihoods`` implements."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from calib.compiler.graphs import substitute
from calib.compiler.translate import shape_of
from calib.errors import ModelError
from calib.io.observations import Observations
from calib.model.language.quantity import Quantity, scope_of, tensor_of
from calib.model.model import Model
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.scope import days_ahead
from calib.model.symbols.spans import Method
from calib.support.periods import as_days, last_of
from calib.support.stamps import written


def _is_draw(node: Apply | None) -> bool:
    return node is not None and any(isinstance(v.type, RandomType) for v in node.inputs)


@runtime_checkable
class Likelihood(Protocol):
    name: str
    output: Any
    weight: float
    reduction: str
    skipped: int
    is_survey: ClassVar[bool]

    @property
    def discrete(self) -> bool | None: ...

    def bind(self, model: Model) -> "Term": ...

    def logp(self, observed: Variable, model: Variable, **arguments: Variable) -> Variable: ...

    def draw(self, rng: np.random.Generator, model: np.ndarray, **arguments: np.ndarray) -> Any: ...

    def expected(self, model: np.ndarray, **arguments: np.ndarray) -> np.ndarray: ...

    def excess(self, model: Variable) -> Variable | None: ...

    def error(
        self, observed: np.ndarray, model: np.ndarray, **arguments: np.ndarray
    ) -> float | None: ...

    def abc_distance(
        self, observed: np.ndarray, simulated: np.ndarray, arguments: Mapping[str, np.ndarray]
    ) -> float: ...

    def detached(self) -> "Likelihood": ...

    def without_rounding(self) -> "Likelihood": ...

    def editable(self) -> Any: ...


class Reading(NamedTuple):
    """Observation ``i`` reads ``sum(shares[i] * values[where][i])`` from a quantity's values.

    If the argument is a mean weighted by the output, ``quantity`` is it times the output, and the
    argument itself is ``weighted``. The values are by day or, in a model that is not daily, over
    the ``spans`` that its ``method`` needs.
    """

    quantity: Quantity
    where: tuple[np.ndarray, ...]
    shares: np.ndarray
    adds: bool
    weighted: Quantity | None = None
    spans: np.ndarray | None = None
    method: Method = "periods"
    lag: float = 0

    def read(self, values: Variable) -> Variable:
        return (values[self.where] * self.shares).sum(axis=1)

    @property
    def ends(self) -> np.ndarray:
        """The time up to which the run goes into each observation."""
        scope, rows = scope_of(self.quantity), self.where[0]
        ends = (rows + 1 if self.spans is None else self.spans[rows, 1]).max(axis=1)
        return ends + days_ahead(scope.meanings, [tensor_of(self.quantity)]) * scope.calendar.step

    def of_some(self, kept: np.ndarray) -> "Reading":
        (rows, *strata), spans = (index[kept] for index in self.where), self.spans
        if spans is not None:
            used, moved = np.unique(rows, return_inverse=True)
            spans, rows = spans[used], moved.reshape(rows.shape)
        return self._replace(where=(rows, *strata), shares=self.shares[kept], spans=spans)


def per_event(total: Any, events: Any) -> Any:
    """A weighted mean, of arrays or tensors. Without events any value will do."""
    some = events > 1e-9
    return (total * some + 0.5 * (1 - some)) / (events * some + (1 - some))


@dataclass
class Term:
    """A target bound to a model. Arrays have one entry an observation, in order of date."""

    target: Likelihood
    dates: pd.Index
    first_days: pd.Index
    lengths: np.ndarray
    strata: Mapping[str, np.ndarray]
    observed: np.ndarray
    known: Mapping[str, np.ndarray]
    readings: Mapping[str, Reading]
    weight: float  # Of each pointwise term, the reduction included.
    read: Observations | None  # What the data were read as, if calib read them.
    warnings: list[str] = field(default_factory=list)
    incomplete_from: pd.Timestamp | None = None  # Later reports will add to these observations.

    @property
    def name(self) -> str:
        return self.target.name

    @property
    def dim(self) -> str:
        return f"{self.name}_date"

    @property
    def is_constraint(self) -> bool:
        return self.target.excess(pt.zeros(1)) is not None

    def modelled(self, tables: Mapping[str, Variable]) -> dict[str, Variable]:
        """The arguments of each observation, from the readings' values by date."""
        found = {key: reading.read(tables[key]) for key, reading in self.readings.items()}
        return found | {
            key: per_event(found[key], found["model"])
            for key, reading in self.readings.items()
            if reading.weighted is not None
        }

    @property
    def calendar(self) -> Calendar:
        return scope_of(self.readings["model"].quantity).calendar

    @property
    def ends(self) -> np.ndarray:
        """The time at which each observation is over, and all that it needs of the model."""
        covered = self.calendar.after(last_of(as_days(self.first_days), self.lengths))
        return np.max([covered, *(reading.ends for reading in self.readings.values())], axis=0)

    def pointwise(self, observed: Any, modelled: Mapping[str, Variable]) -> Variable:
        """Unweighted log densities. A value that the likelihood cannot take is impossible."""
        known = {key: pt.constant(np.array(values)) for key, values in self.known.items()}
        observed = pt.as_tensor(observed)
        terms = pt.as_tensor_variable(self.target.logp(observed, **modelled, **known))
        terms = self._without_draws(terms, [observed, *modelled.values()])
        return pt.switch(pt.isnan(terms), -np.inf, terms)

    def _without_draws(self, terms: Variable, given: list[Variable]) -> Variable:
        """PyMC's mixtures and truncations ask for the shape of a draw, though not for its value."""
        shapes = {
            node.outputs[0]: node.inputs[0]
            for node in toposort([terms], blockers=given)
            if isinstance(node.op, Shape | Shape_i) and _is_draw(node.inputs[0].owner)
        }
        if shapes:
            from pymc.pytensorf import constant_fold

            for asked, draw in shapes.items():
                (shape,) = constant_fold([draw.shape], raise_not_constant=False)
                shapes[asked] = pt.as_tensor(shape)[getattr(asked.owner.op, "i", slice(None))]
            (terms,) = substitute([terms], shapes)
        if any(map(_is_draw, toposort([terms], blockers=given))):
            raise ModelError(
                f"The logp of target {self.name!r} uses a random draw, so it is not a density. "
                "Write pymc.logp(distribution, observed), and give any uncertain argument of the "
                "distribution as a parameter with a prior."
            )
        return terms

    def weighted(self, pointwise: Any) -> Any:
        """Terms as they count in the fit. A weight of zero silences even an impossible one."""
        return self.weight * pointwise if self.weight else 0.0 * (pointwise > 0)

    @property
    def is_error(self) -> bool:
        """Whether it is an error term, which ABC takes as it stands, adding no noise."""
        ones = np.ones(1)
        return (
            self.target.error(ones, **dict.fromkeys([*self.readings, *self.known], ones))
            is not None
        )

    def detached(self) -> "Term":
        """Without the model's graphs, and so light enough to send to a worker."""
        return replace(self, target=self.target.detached(), readings={}, read=None)

    def until(self, cutoff: pd.Timestamp) -> "Term | None":
        """The observations that are complete by the end of that day, if there are any."""
        calendar = self.calendar
        kept = np.flatnonzero(self.ends <= calendar.after(cutoff) + 1e-6 * calendar.step)
        if not kept.size:
            return None
        per_term = self.observed.size / kept.size if self.target.reduction == "mean" else 1
        return replace(
            self,
            **{
                key: getattr(self, key)[kept]
                for key in ("dates", "first_days", "lengths", "observed")
            },
            strata={dim: labels[kept] for dim, labels in self.strata.items()},
            known={key: values[kept] for key, values in self.known.items()},
            readings={key: reading.of_some(kept) for key, reading in self.readings.items()},
            weight=self.weight * per_term,
        )

    def check_shape(self) -> None:
        stand_ins = {key: pt.tensor(shape=self.observed.shape) for key in self.readings}
        shape = shape_of(self.pointwise(self.observed, stand_ins))
        if shape != self.observed.shape:
            raise ModelError(
                f"The logp of target {self.name!r} has shape {shape}. Return one term for each of "
                f"its {self.observed.size} observations, not their sum."
            )

    def arguments(self, modelled: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Modelled and known arguments, all of one shape."""
        shape = np.shape(modelled["model"])
        return {key: np.broadcast_to(v, shape) for key, v in {**modelled, **self.known}.items()}

    def label(self, i: int) -> str:
        strata = "".join(f", {dim} {labels[i]}" for dim, labels in self.strata.items())
        return f"{written(self.dates[i])}{strata}"
