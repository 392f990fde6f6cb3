"""Reads from a model what allocation needs, and compiles it as functions of the coverage."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from calib.allocation.draws import Values, described
from calib.allocation.groups import Groups
from calib.allocation.outcomes import read_outcome
from calib.compiler.function import Function
from calib.errors import ModelError, SolverError, listing, unknown
from calib.model.language.quantity import Quantity
from calib.posterior.problem import Problem

# The outputs that describe the groups, by the keyword that overrides each.
_USUAL = {
    "population": "population",
    "lower": "min_coverage",
    "upper": "max_coverage",
    "risk": "risk",
}


class AllocationModel:
    """``given`` holds what the user says in place of the model, by the keywords of `_USUAL`."""

    def __init__(
        self, problem: Problem, coverage: str, reff: str | None, given: Mapping[str, Any]
    ) -> None:
        self.problem, self._coverage = problem, coverage
        self._given = {key: value for key, value in given.items() if value is not None}
        self._parameters = {parameter.name: parameter for parameter in problem.used}
        quantity = self._named(coverage)
        if quantity is None:
            raise ModelError(
                "Allocation needs the share vaccinated in each group, as "
                "model.parameter('coverage', 'age'); if it has another name, give that as the "
                f"coverage. {unknown('parameter', coverage, self._parameters)}"
            )
        if len(quantity.dims) != 1:
            raise ModelError(
                f"{coverage!r} has the dimensions {listing(quantity.dims)}. Give it exactly one, "
                "whose labels are the groups that share the doses."
            )
        (self.dim,) = quantity.dims
        self.labels = [str(label) for label in problem.dimensions.labels[self.dim]]
        self.chosen: list[str] = [coverage]  # The parameters that an allocation sets.
        if coverage not in self._parameters:
            self.chosen = self._once("chosen", lambda: self._behind(quantity))
        for key, name in self._given.items():
            if isinstance(name, str) and self._named(name) is None:
                known = [*problem.outputs, *self._parameters]
                raise ModelError(f"For {key}: {unknown('output or parameter', name, known)}")
        self._others = [name for name in self._parameters if name not in self.chosen]
        if reff is not None and reff not in problem.outputs:
            raise ModelError(f"For Reff: {unknown('output', reff, problem.outputs)}")
        self._reff = reff or "reff"

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        known = self.problem.compiled.setdefault(AllocationModel, {})
        if (self._coverage, key) not in known:
            known[self._coverage, key] = make()
        return known[self._coverage, key]

    def _named(self, name: str) -> Quantity | None:
        if name in self._parameters:
            return self.problem.model.parameter(name)
        return self.problem.outputs[name].quantity if name in self.problem.outputs else None

    def _behind(self, output: Quantity) -> list[str]:
        """The parameters of an output that lists one for each group, in the groups' order."""
        symbols = {name: p.symbol.type() for name, p in self._parameters.items()}
        (table,) = self.problem.graph(symbols, self.problem.control(), [output]).values
        needed = set(ancestors([table]))
        names = [name for name, symbol in symbols.items() if symbol in needed]
        if len(names) == len(self.labels) and not any(symbols[name].ndim for name in names):
            marks = np.linspace(0.1, 0.9, len(names)).tolist()
            found = Function([symbols[name] for name in names], [table[0]])(*marks)[0].tolist()
            if sorted(found) == marks:
                return [names[marks.index(mark)] for mark in found]
        raise ModelError(
            f"The output {self._coverage!r} is not a plain list of parameters, one for each "
            f"{self.dim}. Make it one, or name a parameter by {self.dim} as the coverage."
        )

    def setting(self, coverage: Any) -> dict[str, Any]:
        """The parameter values that give the model this coverage."""
        if self._coverage in self._parameters:
            return {self._coverage: coverage}
        return {name: coverage[i] for i, name in enumerate(self.chosen)}

    def _graph(self, quantities: Sequence[Quantity]) -> tuple[list[Variable], list[Variable]]:
        """Symbols for the coverage and the other parameters, and the quantities by date."""
        coverage = pt.tensor(dtype="float64", shape=(len(self.labels),))
        others = {name: self._parameters[name].symbol.type() for name in self._others}
        values = others | self.setting(coverage)
        tables = self.problem.graph(values, self.problem.control(), quantities).values
        return [coverage, *others.values()], tables

    def _call(self, function: Function, coverage: np.ndarray, values: Values) -> list[np.ndarray]:
        return function(coverage, *(values[name] for name in self._others))

    def objective(
        self, name: str, coverage: np.ndarray, draws: Sequence[Values], *, gradient: bool = False
    ) -> list[np.ndarray]:
        """``reff`` or an outcome, by draw; and if asked for, its gradient by draw and group."""
        key = ("objective", name, self._reff, gradient)
        function = self._once(key, lambda: self._compile(name, gradient))
        rows = [self._call(function, coverage, values) for values in draws]
        for row, values in zip(rows, draws, strict=True):
            if not all(np.isfinite(part).all() for part in row):
                raise SolverError(
                    f"{name}{' or its gradient' * gradient} is not a finite number at "
                    f"{described({**values, **self.setting(coverage)})}. Simulate the study at "
                    "those values to see why, and narrow the priors or bounds that lead there."
                )
        return [np.array(column) for column in zip(*rows, strict=True)]

    def _compile(self, name: str, gradient: bool) -> Function:
        outputs = self.problem.outputs
        if name == "reff":
            known = self._reff in outputs
            reff = outputs[self._reff].quantity if known else self.problem.model.rt()
            if reff.dims:
                raise ModelError(
                    f"The output {self._reff!r} varies by {listing(reff.dims)}, but Reff must be "
                    "one number. Use model.rt()."
                )
            inputs, (table,) = self._graph([reff])
            value = table[0]
        else:
            outcome = read_outcome(name, self.problem)
            inputs, (table,) = self._graph([outputs[outcome.output].quantity])
            value = outcome.of(table)
        if not gradient:
            return Function(inputs, [value])
        slope = pytensor.grad(value, inputs[0], disconnected_inputs="ignore")
        return Function(inputs, [value, slope])

    def groups(self, draws: Sequence[Values]) -> tuple[Groups, bool]:
        """The groups at their medians over the draws, and whether their sizes or bounds vary."""
        names = {}
        for key, usual in _USUAL.items():
            given = self._given.get(key)
            if given is None or isinstance(given, str | Mapping):  # Numbers leave nothing to read.
                names[key] = given if isinstance(given, str) else usual
        keys, function = self._once(("groups", *names.items()), lambda: self._describe(names))
        size = len(self.labels)
        rows = [self._call(function, np.zeros(size), values) for values in draws]
        by_draw = dict(zip(keys, map(np.array, zip(*rows, strict=True)), strict=True))
        found: dict[str, Any] = dict.fromkeys(_USUAL)
        found |= {"lower": np.zeros(size), "upper": np.ones(size)}
        found |= {key: np.median(table, axis=0) for key, table in by_draw.items()}
        for key, given in self._given.items():
            if not isinstance(given, str):
                found[key] = self._overlaid(key, found[key], given)
        # A bound that the user gives wins over the model's other bound, so upper=0 excludes.
        for key, other, limit in (("upper", "lower", np.minimum), ("lower", "upper", np.maximum)):
            if key in self._given:
                free = ~self._mentioned(self._given.get(other))
                yields = free & self._mentioned(self._given[key])
                found[other] = np.where(yields, limit(found[other], found[key]), found[other])
        varies = any(not np.allclose(t, t[0]) for key, t in by_draw.items() if key != "risk")
        return Groups(self.labels, **found), varies

    def _mentioned(self, given: Any) -> np.ndarray:
        if isinstance(given, Mapping):
            return np.isin(self.labels, [str(label) for label in given])
        return np.full(len(self.labels), given is not None)

    def _overlaid(self, key: str, base: np.ndarray | None, given: Any) -> np.ndarray:
        """A dict changes only the groups that it names."""
        if isinstance(given, Mapping):
            given = {str(label): value for label, value in given.items()}
            for label in given:
                if label not in self.labels:
                    raise ModelError(f"In {key}: {unknown(self.dim, label, self.labels)}")
            usual = np.full(len(self.labels), np.nan) if base is None else base
            given = [given.get(*pair) for pair in zip(self.labels, usual, strict=True)]
        values, _ = self.problem.dimensions.read(given, (self.dim,), f"The value of {key}")
        return values * np.ones(len(self.labels))

    def _describe(self, names: Mapping[str, str]) -> tuple[list[str], Function]:
        quantities = {}
        for key, name in names.items():
            quantity = self._named(name)
            if key == "population" and (quantity is None or self.dim not in quantity.dims):
                if name != _USUAL[key]:
                    raise ModelError(f"{name!r} is not by {self.dim!r}. Name a population that is.")
                quantity = self.problem.model.population(self.dim)
            if quantity is None:
                continue
            if key != "population" and set(quantity.dims) - {self.dim}:
                raise ModelError(
                    f"{name!r} varies by {listing(quantity.dims)}, but allocation needs it by "
                    f"{self.dim!r} alone. Select or sum the other dimensions."
                )
            quantities[key] = quantity.by(self.dim) if quantity.dims else quantity
        inputs, tables = self._graph(list(quantities.values()))
        ones = np.ones(len(self.labels))
        return list(quantities), Function(inputs, [table[0] * ones for table in tables])
