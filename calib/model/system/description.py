"""A model as data for its methods text and its diagram: see `formulas` for what a formula is."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from calib.errors import ModelError
from calib.model.language.compartment import selection_name
from calib.model.language.flows import several
from calib.model.language.quantity import Quantity, as_quantity, axes_of, known_values, tensor_of
from calib.model.language.structure import Declared, Structure
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.inputs import Knots
from calib.model.symbols.scope import Label, Parameter
from calib.model.system.formulas import Formula, Formulas
from calib.model.system.system import System
from calib.support.labels import Labelled
from calib.support.stamps import written

_MOST_LISTED = 20  # An array with more numbers is given by its range.


class Description:
    def __init__(self, structure: Structure, system: System) -> None:
        self.structure, self.scope, self.system = structure, structure.scope, system
        self.flow_names = [f"F{i + 1}" for i in range(len(structure.declared))]
        names: dict[Variable, str] = {
            tensor_of(o.quantity): n for n, o in structure.outputs.items()
        }
        names |= {
            tensor_of(flow.amount): name
            for flow, name in zip(structure.declared, self.flow_names, strict=True)
            if flow.source is not None  # What comes from outside is its own rate.
        }
        names |= {tensor: label.name for tensor, label in self.scope.labels.items()}
        names |= {tensor_of(c): name for name, c in structure.compartments.items()}
        for name, store in structure.flows.stores.items():
            if len(store.stages) > 1:
                stages = [f".{i + 1}" for i in range(len(store.entry))] * (len(store.entry) > 1)
                parts = product([f".{branch}" for branch in store.branches] or [""], stages or [""])
                names |= {
                    tensor_of(stage): "".join([name, *part])
                    for stage, part in zip(store.stages, parts, strict=True)
                }
        names |= {p.symbol: name for name, p in structure.parameters.items()}
        self.names = names
        sources = [m.source for m in self.scope.meanings.values() if hasattr(m, "source")]
        self.formula = Formulas(self.scope, names, [*names, *sources])

    def of_model(self, calendar: Calendar) -> dict[str, Any]:
        """Call it last: it lists the parts and arrays of every formula written so far."""
        structure, dimensions = self.structure, self.scope.dimensions
        described = {
            "dates": [written(calendar.start), written(calendar.end)],
            **({"calendar": calendar.about} if calendar.about else {}),
            "dimensions": {d: list(map(str, dimensions.labels[d])) for d in dimensions.names},
            "states": structure.n_states,
            **({"endemic": self._endemic()} if self.system.endemic else {}),
            "stochastic": self.system.has_simulator,
            **({"chance": self._chance(calendar)} if self.system.chance else {}),
            "compartments": [
                {
                    "name": name,
                    "dims": list(store.initial.dims),
                    "stages": len(store.entry),
                    "entry": store.entry,
                    "counted": store.counted,
                    "initial": self.formula(store.initial),
                    "branches": {key: self.formula(share) for key, share in store.branches.items()},
                }
                for name, store in structure.flows.stores.items()
            ],
            "flows": list(map(self._flow, structure.declared, self.flow_names)),
            "inputs": [
                self._input(tensor, label)
                for tensor, label in self.scope.labels.items()
                if label.name in self.system.inputs
            ],
            "outputs": [
                {"name": name, "dims": list(output.quantity.dims), **output.attributes}
                | {"formula": self._definition(name, output.quantity)}
                for name, output in structure.outputs.items()
            ],
        }
        arrays = [{"name": n, **_numbers(*array)} for n, array in self.formula.arrays.items()]
        return described | {"parts": self.formula.parts, "arrays": arrays}

    def _endemic(self) -> dict[str, Any]:
        assert self.system.endemic and self.structure.flows.endemic
        return {"cycle": self.system.endemic.cycle, "growing": self.structure.flows.endemic.growing}

    def _chance(self, calendar: Calendar) -> dict[str, Any]:
        flows = self.structure.flows
        assert flows.steps
        noise = {str(s): [self.formula(sd), self.scope.axes[s]] for s, sd in flows.noise.items()}
        longest = np.diff(flows.steps.times(calendar)).max()
        return {
            "steps_per_day": flows.steps.per_day,
            "step": float(f"{longest:.6g}"),
            "noise": noise,
        }

    def _definition(self, name: str, quantity: Quantity) -> Formula:
        is_parameter = isinstance(self.scope.meanings.get(tensor_of(quantity)), Parameter)
        own = self.names[tensor_of(quantity)] == name and not is_parameter
        return self.formula(quantity, spelt_out=own)

    def _term(self, value: Any) -> Formula:
        if isinstance(value, Mapping):
            return ["text", ", ".join(f"{old} to {new}" for old, new in value.items())]
        if isinstance(value, Variable | Labelled) or np.ndim(value) == 1:
            with suppress(ModelError):  # A plain matrix does not say its dimensions.
                return self.formula(as_quantity(self.scope, value, "A rate"))
        if isinstance(value, Variable):
            return self.formula(value)
        if not isinstance(value, Quantity) and np.ndim(value):
            return self.formula.of_array(np.asarray(value, dtype=float), ())
        return self.formula(value)

    def _flow(self, flow: Declared, name: str) -> dict[str, Any]:
        terms = dict(flow.terms)
        infectious, carries = terms.pop("by", []), several(terms.pop("carries", []))
        along = terms.pop("dim", None)
        if along and isinstance(terms["to"], pd.Series):
            terms["to"] = terms["to"].to_dict()
        formulas = {key: self._term(value) for key, value in terms.items()}
        if infectious:
            parts = [self.formula(group * weight) for group, weight in infectious]
            formulas["by"] = ["add", *parts] if parts[1:] else parts[0]
        return {
            "name": name,
            "kind": flow.kind,
            "source": None if flow.source is None else flow.source.name,
            "destination": None if flow.destination is None else flow.destination.name,
            "from": None if flow.source is None else selection_name(flow.source),
            "into": None if flow.destination is None else selection_name(flow.destination),
            "infectious": [group.name for group, _ in infectious],
            "along": along,
            "carries": carries,
            "terms": formulas,
        }

    def _input(self, tensor: Variable, label: Label) -> dict[str, Any]:
        found: dict[str, Any] = {"name": label.name, "kind": label.kind, "dims": list(label.dims)}
        arguments = {key: self._term(value) for key, value in label.arguments.items()}
        quantity = Quantity(self.scope, tensor, self.scope.dimensions.stored(label.dims))
        known = known_values(quantity)
        if known is not None:
            order = [axes_of(quantity).index(dim) for dim in label.dims]
            return found | _numbers(known.transpose(order), label.dims) | {"arguments": {}}
        if label.kind in ("array", "matrix"):
            arguments["value"] = self.formula(label.value)
        elif label.kind == "series":
            knots = next(m for _, m in self.scope.roots([tensor]) if isinstance(m, Knots))
            first, last = (self.scope.calendar.date_at(f(knots.times)) for f in (min, max))
            found["dates"] = [int(knots.times.size), first, last]
            found["depends_on"] = [
                m.name for _, m in self.scope.roots([knots.values]) if isinstance(m, Parameter)
            ]
        return found | {"arguments": arguments}


def _numbers(array: np.ndarray, dims: tuple[str, ...]) -> dict[str, Any]:
    finite = np.nan_to_num(array.astype(float))
    listed = array.squeeze().ndim <= 1 and array.size <= _MOST_LISTED
    return {
        "dims": list(dims),
        "shape": list(array.squeeze().shape),
        "range": [float(finite.min()), float(finite.max())],
        "values": finite.ravel().tolist() if listed else None,
    }
