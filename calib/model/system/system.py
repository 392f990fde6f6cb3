"""A model with nothing left of its language: equations, and what their symbols stand for.

This is what is solved, stored with a run, lengthened for a forecast and changed by a scenario.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from calib.compiler.graphs import substitute
from calib.errors import ModelError
from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity, axes_of, filling, tensor_of
from calib.model.language.transfers import derivatives
from calib.model.symbols.inputs import Drawn
from calib.model.symbols.scope import Daily, DayTotal, Defined, Expansion, Input, Parameter
from calib.model.system.chance import Chance, chance_of, with_realised
from calib.model.system.endemic import Endemic, endemic_of
from calib.ode.jumps import unlocated
from calib.support.fingerprint import Fingerprints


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
    handles: dict[str, tuple[Variable, Variable]]  # By which it changes each: see `Label`.
    held: list[Variable]  # What keeps its first day's value, as a population that no flow changes.
    endemic: Endemic | None = None  # Then `initial` is only where the search for it begins.
    chance: Chance | None = None  # Then it takes the place of the rates.

    @property
    def is_stochastic(self) -> bool:
        return bool(self.chance) or self.has_simulator

    @property
    def has_simulator(self) -> bool:
        return any(isinstance(meaning, Drawn) for meaning in self.defined.values())

    def roots(self, tensors: Sequence[Variable]) -> Iterator[tuple[Variable, Defined]]:
        return ((r, self.defined[r]) for r in graph_inputs(tensors) if r in self.defined)

    @property
    def all_rates(self) -> list[Variable]:
        """With those of the time before the run, and those of chance."""
        before = self.endemic.rates.values() if self.endemic else ()
        return [*self.rates.values(), *before, *(self.chance.expressions() if self.chance else ())]

    def _with_rates(self, new: Callable[[Variable], Variable]) -> "System":
        def changed(rates: Mapping[Variable, Variable]) -> dict[Variable, Variable]:
            return {state: new(rate) for state, rate in rates.items()}

        endemic = self.endemic and replace(self.endemic, rates=changed(self.endemic.rates))
        chance = self.chance and self.chance.mapped(new)
        return replace(self, rates=changed(self.rates), endemic=endemic, chance=chance)

    def expressions(self) -> list[Variable]:
        inner = [e for meaning in self.defined.values() for e in meaning.expressions()]
        return [*self.initial.values(), *self.all_rates, *self.values, *inner]

    def needed_by(self, tensors: Sequence[Variable]) -> list[Defined]:
        """The meanings of the symbols in these expressions, and of those in the meanings."""
        meanings = [meaning for _, meaning in self.roots(tensors)]
        inner = [e for meaning in meanings for e in meaning.expressions()]
        return meanings + (self.needed_by(inner) if inner else [])

    def without_gradient(self) -> dict[str, str]:
        """The parameters by which the values have no exact gradient, with the reason."""
        totals = [m.source for m in self.needed_by(self.values) if isinstance(m, DayTotal)]
        needed = self._behind(self.values)
        states = [state for state in self.rates if state in needed]
        inputs = [symbol for symbol, m in self.defined.items() if isinstance(m, Input)]
        rates = [*(self.rates[state] for state in states), *totals]
        found: dict[str, str] = {}
        for symbol, reason in unlocated(rates, self.time, states, inputs).items():
            behind = self._behind([symbol])
            found |= {name: reason for name, own in self.parameters.items() if own in behind}
        return found

    def _behind(self, tensors: Sequence[Variable]) -> set[Variable]:
        """Every symbol that has an effect on these expressions."""
        found: set[Variable] = set()
        while new := set(graph_inputs(tensors)) - found:
            found |= new
            tensors = [e for s in new if s in self.defined for e in self.defined[s].expressions()]
            tensors += [
                own[s] for s in new if s in self.rates for own in (self.rates, self.initial)
            ]
        return found

    def mapped(self, change: Callable[[list[Variable]], list[Variable]]) -> "System":
        """With every expression changed, all in one call."""
        old = [*self.expressions(), *self.inputs.values(), *self.held]
        new = dict(zip(old, change(old), strict=True)).__getitem__
        return replace(
            self._with_rates(new),
            initial={state: new(value) for state, value in self.initial.items()},
            values=list(map(new, self.values)),
            defined={symbol: meaning.mapped(new) for symbol, meaning in self.defined.items()},
            inputs={name: new(tensor) for name, tensor in self.inputs.items()},
            held=list(map(new, self.held)),
        )

    def substituted(
        self, values: Mapping[Variable, Variable], at_start: Mapping[Variable, Variable]
    ) -> "System":
        """With ``values`` in all that changes with time but inputs and delays, and ``at_start`` in
        the initial state."""
        initial = substitute(list(self.initial.values()), at_start)
        daily = {symbol: m for symbol, m in self.defined.items() if isinstance(m, Daily)}
        old = [*self.all_rates, *self.values, *(m.source for m in daily.values())]
        new = dict(zip(old, substitute(old, values), strict=True))
        return replace(
            self._with_rates(new.__getitem__),
            initial=dict(zip(self.initial, initial, strict=True)),
            values=[new[value] for value in self.values],
            defined=self.defined | {s: replace(m, source=new[m.source]) for s, m in daily.items()},
        )

    def digest(self) -> str:
        """A hash of the equations, with all their numbers."""
        names: dict[Variable, Any] = {symbol: name for name, symbol in self.parameters.items()}
        names |= {state: i for i, state in enumerate(self.rates)}
        for symbol, meaning in self.defined.items():
            fields = vars(meaning)
            if isinstance(meaning, Drawn):
                fields = fields | {"simulation": meaning.simulation.run}
            names[symbol] = [type(meaning).__name__, fields]
        more: list[Any] = [self.endemic.cycle] if self.endemic else []
        if chance := self.chance:
            names |= {symbol: ["chance", i] for i, symbol in enumerate(chance.symbols)}
            more += [list(chance.steps[:2]), chance.sources, chance.destinations]
        digest = Fingerprints(lambda symbol: names.get(symbol, symbol is self.time))
        return digest(list(self.initial.values()), self.all_rates, self.values, *more)


def flatten(
    flows: Flows, quantities: Sequence[Quantity], complete: bool = True, *, as_ode: bool = False
) -> System:
    """The system that gives these quantities, with only the symbols that it needs.

    ``as_ode`` leaves out any chance. Gamma noise is 1 anywhere but within a stochastic step.
    """
    scope, stores = flows.scope, list(flows.stores.values())
    write_out, ones = Expansion(scope), {s: pt.ones(s.type.shape, "float64") for s in flows.noise}

    def expand(tensors: Sequence[Variable]) -> list[Variable]:
        return substitute(write_out(tensors), ones) if ones else write_out(tensors)

    def meaning(given: Any) -> Any:
        if chance and isinstance(given, DayTotal):
            return given.mapped(lambda e: write_out([with_realised(e, realised)])[0])
        return given.mapped(lambda e: expand([e])[0]) if isinstance(given, Defined) else given

    chance, realised = chance_of(flows) if flows.steps and complete and not as_ode else (None, {})
    chance = chance and chance.mapped(lambda e: write_out([e])[0])
    changes = derivatives(stores, flows.transfers)
    initial = expand([filling(q, s.axes) for s in stores for q in s.entering(flows.at_start(s))])
    rates, values = expand(list(changes.values())), expand([tensor_of(q) for q in quantities])
    found: dict[Variable, Any] = {}
    pending = [*initial, *rates, *values, *(chance.expressions() if chance else ())]
    while pending:
        new = {symbol: meaning(m) for symbol, m in scope.roots(pending) if symbol not in found}
        found |= new
        pending = [e for m in new.values() if isinstance(m, Defined) for e in m.expressions()]
    system = System(
        scope.time,
        scope.seed,
        dict(zip(changes, initial, strict=True)),
        dict(zip(changes, rates, strict=True)),
        values,
        [tuple(axes_of(q).index(dim) for dim in q.dims) for q in quantities],
        {m.name: symbol for symbol, m in found.items() if isinstance(m, Parameter)},
        {symbol: m for symbol, m in found.items() if isinstance(m, Defined)},
        {},
        {},
        [],
        endemic_of(flows, write_out) if complete else None,
        chance,
    )
    if complete:
        _require_complete(flows, system)
    used = set(ancestors(system.expressions()))
    populations = [
        write_out.written.get(tensor_of(people)) for people in flows.populations.values()
    ]
    labels = {
        label.name: (tensor, label)
        for tensor, label in scope.labels.items()
        if label.handles[0] in used
    }
    inputs = expand([tensor for tensor, _ in labels.values()])
    return replace(
        system,
        inputs=dict(zip(labels, inputs, strict=True)),
        handles={name: label.handles for name, (_, label) in labels.items()},
        held=[x for x in (*populations, *scope.held) if x in used and not scope.varies(x)],
    )


def _require_complete(flows: Flows, system: System) -> None:
    if flows.noise and not flows.steps:
        raise ModelError("Gamma noise needs a stochastic model. Call model.stochastic().")
    if flows.steps and system.has_simulator:
        raise ModelError("A simulator has no steps for a filter to take. Leave out stochastic().")
    if not (flows.stores or system.has_simulator):
        raise ModelError("The model has no compartment. Add one with model.compartment(...).")
    for store in flows.stores.values():
        length = len(store.entry)
        if length > 1 and any(tensor_of(s) not in flows.passed for s in store.stages[::length]):
            raise ModelError(
                f"{store.name!r} has {length} stages, but nobody passes through them. Give the "
                f"flow out of {'each branch' if store.branches else 'it'} mean_days; a rate acts "
                "on every stage alike."
            )
