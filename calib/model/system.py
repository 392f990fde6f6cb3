"""A model with nothing left of its language: equations, and what their symbols stand for.

This is what is solved, stored with a run, lengthened for a forecast and changed by a scenario.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from calib.engine.equations import substitute
from calib.errors import ModelError
from calib.model.flows import Flows
from calib.model.inputs import Drawn, Knots
from calib.model.quantity import Quantity
from calib.model.scope import Daily, Defined, Expansion, Parameter
from calib.model.transfers import derivatives


@dataclass(frozen=True)
class System:
    """``values`` are what a run is to give, and ``orders`` how to turn their axes for users."""

    time: Variable
    seed: Variable
    initial: dict[Variable, Variable]
    rates: dict[Variable, Variable]
    values: list[Variable]
    orders: list[tuple[int, ...]]
    parameters: dict[str, Variable]
    defined: dict[Variable, Defined]
    inputs: dict[str, Variable]  # The expressions that a scenario may change, by name.
    populations: list[Variable]  # Those that no flow changes, written as the initial state's sum.

    @property
    def is_stochastic(self) -> bool:
        return any(isinstance(meaning, Drawn) for meaning in self.defined.values())

    def roots(self, tensors: Sequence[Variable]) -> Iterator[tuple[Variable, Defined]]:
        return ((r, self.defined[r]) for r in graph_inputs(tensors) if r in self.defined)

    def expressions(self) -> list[Variable]:
        inner = [e for meaning in self.defined.values() for e in meaning.expressions()]
        return [*self.initial.values(), *self.rates.values(), *self.values, *inner]

    def substituted(
        self, values: Mapping[Variable, Variable], at_start: Mapping[Variable, Variable]
    ) -> "System":
        """With ``values`` in all that changes with time but inputs and delays, and ``at_start`` in
        the initial state."""
        populations = substitute(self.populations, at_start)
        values = {**values, **dict(zip(self.populations, populations, strict=True))}
        initial = substitute(list(self.initial.values()), at_start)
        daily = {symbol: m for symbol, m in self.defined.items() if isinstance(m, Daily)}
        old = [*self.rates.values(), *self.values, *(m.source for m in daily.values())]
        new = dict(zip(old, substitute(old, values), strict=True))
        return replace(
            self,
            initial=dict(zip(self.initial, initial, strict=True)),
            populations=populations,
            rates={state: new[rate] for state, rate in self.rates.items()},
            values=[new[value] for value in self.values],
            defined=self.defined | {s: replace(m, source=new[m.source]) for s, m in daily.items()},
        )

    def digest(self) -> str:
        """A hash of the known numbers."""
        constants = (
            c for c in graph_inputs(self.expressions()) if isinstance(c, pt.TensorConstant)
        )
        numbers = {c.data.tobytes() for c in constants if c.data.dtype.kind == "f"}
        numbers |= {m.times.tobytes() for m in self.defined.values() if isinstance(m, Knots)}
        return hashlib.sha256(b"".join(sorted(numbers))).hexdigest()


def flatten(flows: Flows, quantities: Sequence[Quantity], complete: bool = True) -> System:
    """The system that gives these quantities, with only the symbols that it needs."""
    scope, stores = flows.scope, list(flows.stores.values())
    expand = Expansion(scope)
    changes = derivatives(stores, flows.transfers)
    initial = expand([(s.initial * share)._filling(s.axes) for s in stores for share in s.entry])
    rates, values = expand(list(changes.values())), expand([q._tensor for q in quantities])
    found: dict[Variable, Any] = {}
    pending = [*initial, *rates, *values]
    while pending:
        new = {
            symbol: m.mapped(lambda e: expand([e])[0]) if isinstance(m, Defined) else m
            for symbol, m in scope.roots(pending)
            if symbol not in found
        }
        found |= new
        pending = [e for m in new.values() if isinstance(m, Defined) for e in m.expressions()]
    system = System(
        scope.time,
        scope.seed,
        dict(zip(changes, initial, strict=True)),
        dict(zip(changes, rates, strict=True)),
        values,
        [tuple(q._axes.index(dim) for dim in q.dims) for q in quantities],
        {m.name: symbol for symbol, m in found.items() if isinstance(m, Parameter)},
        {symbol: m for symbol, m in found.items() if isinstance(m, Defined)},
        {},
        [],
    )
    if complete:
        _require_complete(flows, system)
    used = set(ancestors(system.expressions()))
    populations = [expand.written.get(people._tensor) for people in flows.populations.values()]
    return replace(
        system,
        inputs={label.name: tensor for tensor, label in scope.labels.items() if tensor in used},
        populations=[
            people for people in populations if people in used and not scope.varies(people)
        ],
    )


def _require_complete(flows: Flows, system: System) -> None:
    if not (flows.stores or system.is_stochastic):
        raise ModelError("The model has no compartment. Add one with model.compartment(...).")
    for store in flows.stores.values():
        if len(store.stages) > 1 and store not in flows.passed_through:
            raise ModelError(
                f"{store.name!r} has {len(store.stages)} stages, but nobody passes through "
                "them. Give the flow out of it mean_days; a rate acts on every stage alike."
            )
