"""Checks a flow as it is declared, and breaks it into transfers between stages."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from calib.errors import ModelError, listing
from calib.model.language.compartment import Compartment, Store
from calib.model.language.own_unit import require_converted
from calib.model.language.quantity import Quantity, as_quantity, elementwise, known_values
from calib.model.language.transfers import Transfer
from calib.model.symbols.dimensions import Dims, twin
from calib.model.symbols.scope import Deferred, Scope
from calib.model.symbols.steps import Steps
from calib.support.labels import Labelled


def ratio(top: Quantity, bottom: Quantity) -> Quantity:
    """``top / bottom``, where an empty stratum leaves ``top`` (which is then zero) as it is."""
    return top / elementwise(lambda n: pt.switch(n > 0, n, 1), bottom)


def as_matrix(scope: Scope, values: Any, what: str, candidates: Dims) -> Quantity:
    """A square matrix over the one dimension among ``candidates`` that fits it."""
    dimensions, fitting = scope.dimensions, list(candidates)
    if len(fitting) != 1 and not isinstance(values, Quantity):
        shape = values.type.shape if isinstance(values, pt.TensorVariable) else np.shape(values)
        fitting = [dim for dim in candidates if dimensions.shape([dim, dim]) == shape]
        names_itself = isinstance(values, Labelled) or len(shape) > 2
        if len(fitting) != 1 and not names_itself:
            raise ModelError(
                f"{what} has shape {shape}, which does not match exactly one dimension of "
                f"{dimensions.describe(candidates)}. Check its size, and name its dimension with "
                "model.matrix(values, 'name')."
            )
    is_plain = len(fitting) == 1 and getattr(values, "ndim", 2) <= 2
    matrix = as_quantity(scope, values, what, (fitting[0], twin(fitting[0])) if is_plain else None)
    if not paired(matrix):
        raise ModelError(f"{what} is not a matrix. Make it with model.matrix(values, 'name').")
    return matrix


def paired(matrix: Quantity) -> Dims:
    return tuple(dim for dim in matrix._axes if twin(dim) in matrix._axes)


@dataclass(eq=False)
class Departure:
    """A whole flow, for the checks in `model_checks`. ``pace`` is its rate per person before any
    ``share``, and an infection's ``mixing`` is its contacts and its population."""

    what: str
    kind: str
    source: Compartment | None
    destination: Compartment | None
    amount: Quantity
    pace: Quantity
    share: Quantity | None = None
    routes: Quantity | None = None
    mixing: tuple[Any, Any] = (None, None)
    infectious: Sequence[Compartment] = ()


class EndemicRequest(NamedTuple):
    cycle: bool | float | None
    growing: bool


class Flows:
    """A model's compartments and the transfers between them."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.stores: dict[str, Store] = {}
        self.transfers: list[Transfer] = []
        self.departures: list[Departure] = []
        self.passed: set[Variable] = set()  # First stages from which people move on.
        self.infected: set[Store] | None = None  # As the user has declared them.
        self.susceptible: set[Store] | None = None
        self.endemic: EndemicRequest | None = None
        self.populations: dict[Dims, Quantity] = {}
        self.steps: Steps | None = None  # If it is stochastic.
        self.noise: dict[Variable, Variable] = {}  # Each gamma factor, with its SD.
        self.amounts: list[tuple[Quantity, list[Transfer]]] = []  # Each flow, with its parts.
        self.only_for_odes: list[str] = []  # Why it cannot be made stochastic.

    def compartment(self, value: Any, what: str) -> Compartment:
        if not isinstance(value, Compartment):
            raise ModelError(
                f"{what} is {value!r}. Give what model.compartment(...) returned, or a "
                "selection of it."
            )
        as_quantity(self.scope, value, what)
        return value

    def term(self, value: Any, what: str, *, positive: bool = False) -> Quantity:
        """Something that a rate is made of."""
        quantity = as_quantity(self.scope, value, what)
        self.scope.require_instant(quantity._tensor, what)
        require_converted(self.scope, quantity._tensor, what)
        if not self.scope.flows.isdisjoint(ancestors([quantity._tensor])):
            self.only_for_odes.append(
                f"{what} is made from another flow, and cannot be made stochastic: it would draw "
                "its own people, and not follow those who moved. For a tally, use "
                "flow.daily.cumulative() or flow.daily.delayed(). For outcomes, use branches."
            )
        known = known_values(quantity)
        if known is not None and (known <= 0 if positive else known < 0).any():
            need = "positive" if positive else "zero or more"
            raise ModelError(f"{what} is {known.min():g}, but must be {need}.")
        return quantity

    def branches(self, what: str, given: Any, axes: Dims) -> dict[str, Quantity]:
        if given is None:
            return {}
        if not isinstance(given, Mapping) or len(given) < 2:
            raise ModelError(
                f"{what}: give two or more branches, as {{'dies': 0.2, 'lives': 0.8}}."
            )
        shares = {str(k): self.term(v, f"{what}: the branch {k!r}") for k, v in given.items()}
        for name, share in shares.items():
            if stray := [dim for dim in share.dims if dim not in axes]:
                raise ModelError(
                    f"{what}: the branch {name!r} varies by {listing(stray)}, but it does not."
                )
        known: list[Any] = [known_values(share) for share in shares.values()]
        if all(k is not None and not k.ndim for k in known) and abs(np.sum(known) - 1) > 1e-6:
            raise ModelError(
                f"{what} has branches that add up to {np.sum(known):g}. Make them add up to 1."
            )
        return shares

    def population(self, dims: Dims) -> Quantity:
        """Everyone in a counted compartment, by ``dims``, including those declared later."""
        axes = self.scope.dimensions.stored(dims)
        if axes not in self.populations:
            meaning = Deferred("The population", partial(self._counted, axes), is_population=True)
            self.populations[axes] = Quantity(self.scope, self.scope.symbol(axes, meaning), axes)
        return self.populations[axes]

    def at_start(self, store: Store) -> Quantity:
        return elementwise(pt.round, store.initial) if self.steps else store.initial

    def _counted(self, axes: Dims) -> Variable:
        return self._count(axes)._tensor

    def _count(self, axes: Dims) -> Quantity:
        counted = [store for store in self.stores.values() if store.counted]
        for store in counted:
            if not set(axes) <= set(store.axes):
                raise ModelError(
                    f"The population is needed by {listing(axes)}, but the compartment "
                    f"{store.name!r} is not. Add the dimension, or declare it with counted=False."
                )
        closed = all(_keeps_people(transfer, axes) for transfer in self.transfers)
        parts = [[self.at_start(store)] if closed else store.stages for store in counted]
        return reduce(add, [reduce(add, part)._sum_to(axes) for part in parts])

    def leave(
        self,
        what: str,
        source: Compartment,
        destination: Compartment | None,
        pace: Mapping[str, Any],
        share: Any,
        routes: Any,
    ) -> Quantity:
        """A flow out of ``source``. ``pace`` holds rate, mean_days and per_day, one of them set."""
        given = {name: value for name, value in pace.items() if value is not None}
        calendar = self.scope.calendar
        keywords = {
            key: key if calendar.unit == "days" else re.sub("days?", "time", key) for key in pace
        }
        if len(given) != 1:
            raise ModelError(f"{what} needs exactly one of {listing(keywords.values())}.")
        ((kind, value),) = given.items()
        rate = self.term(value, f"{what}: {keywords[kind]}", positive=kind == "mean_days")
        if kind == "per_day":
            self._require_all(rate, source._axes, what, source)
            # The divisor makes the flow tail off, not overshoot, once under a day's worth is left.
            day = calendar.moment
            least = rate._sum_to(source._axes)
            rate = ratio(rate, elementwise(pt.maximum, source, least if day == 1 else least * day))
        each = 1 / rate if kind == "mean_days" else rate
        if kind == "mean_days":
            rate = source._store.stages_passed / rate
        if share is not None:
            share = self.term(share, f"{what}: share")
            rate = rate * share
        template = Transfer(None, None, source._masked(rate), self._routes(what, source, routes))
        last = [chain[-1] for chain in source._chains] if kind == "mean_days" else None
        amount = self.connect(what, source, destination, template, last)
        if kind == "mean_days":
            onward = template.leaving_rate._sum_to(source._axes)
            for chain in source._chains:
                self.transfers += [Transfer(here, there, onward) for here, there in pairwise(chain)]
                self.passed.add(chain[0].state)
        self.departures.append(
            Departure(what, kind, source, destination, amount, each, share, template.routes)
        )
        return amount

    def _routes(self, what: str, source: Compartment, routes: Any) -> Quantity | None:
        if routes is None:
            return None
        matrix = self._routing(routes, f"{what}: the matrix `to`", source._axes)
        known, (dim, *others) = known_values(matrix), paired(matrix)
        if others:
            raise ModelError(f"{what}: `to` must be a matrix over one dimension.")
        if known is not None:
            totals = known.sum(matrix._axes.index(twin(dim)))
            if not np.allclose(totals, 1, atol=1e-6):
                raise ModelError(
                    f"{what}: each row of `to` shares out those who leave one {dim}, so it must "
                    f"add up to 1, but the rows add up to between {totals.min():g} and "
                    f"{totals.max():g}. Is the matrix transposed?"
                )
        return matrix

    def matrix(self, values: Any, what: str, candidates: Dims) -> Quantity:
        matrix = self.term(as_matrix(self.scope, values, what, candidates), f"{what}: an entry")
        for dim in paired(matrix):
            if dim not in candidates:
                raise ModelError(f"{what} is over {dim!r}, which the source does not have.")
        return matrix

    def _routing(self, values: Any, what: str, candidates: Dims) -> Quantity:
        """A matrix that was given no name ceases to be an input, so that its zeros cost nothing."""
        matrix = self.matrix(values, what, candidates)
        label = self.scope.labels.get(matrix._tensor)
        if label is None or label.chosen or known_values(matrix) is None:
            return matrix
        del self.scope.labels[matrix._tensor]
        return Quantity(self.scope, label.value, matrix._axes)

    def _require_all(self, number: Quantity, axes: Dims, what: str, where: Compartment) -> None:
        lacking = [dim for dim in axes if dim not in number._axes]
        if lacking:
            raise ModelError(
                f"{what} does not say how people divide by {listing(lacking)}, which "
                f"{where.name!r} has. Multiply by shares over that dimension, or pick one label "
                f"with {where.name}.sel({lacking[0]}=...)."
            )

    def connect(
        self,
        what: str,
        source: Compartment | None,
        destination: Compartment | None,
        template: Transfer,
        slots: Sequence[Any] | None = None,
    ) -> Quantity:
        """Add a transfer from each slot of the source into each entry stage of the destination."""
        ends = [end for end in (source, destination) if end is not None]
        dim = template.routed
        allowed = {d for end in ends for d in end._axes}
        stray = [d for d in template.leaving_rate.dims if d not in allowed]
        if stray:
            raise ModelError(
                f"{what} varies by {listing(stray)}, which {' and '.join(e.name for e in ends)} "
                f"{'do' if ends[1:] else 'does'} not have. Sum or select it, or add the dimension."
            )
        slots = slots or ([None] if source is None else source._slots)
        leaving = [replace(template, source=slot) for slot in slots]
        amount = reduce(add, [transfer.amount for transfer in leaving])
        parts = leaving
        if destination is not None:
            self._require_all(amount, destination._axes, what, destination)
            if destination._mask is not None or (dim and dim not in destination._axes):
                raise ModelError(
                    f"{what}: the destination must be a whole compartment or single labels of it"
                    + (f", and keep {dim!r}." if dim else ". Use shares to divide among labels.")
                )
            parts = [
                _portion(transfer, slot, share)
                for transfer in leaving
                for slot, share in destination._entries()
            ]
        self._add(amount, parts)
        return amount

    def _add(self, amount: Quantity, transfers: list[Transfer]) -> None:
        self.transfers += transfers
        self.amounts.append((amount, transfers))
        self.scope.flows.add(amount._tensor)

    def arrive(self, what: str, destination: Compartment, per_day: Quantity) -> Quantity:
        """The flow is a copy: ``per_day`` may be a level, and does not become a count by this."""
        own = Quantity(self.scope, per_day._tensor.copy(), per_day._axes)
        amount = self.connect(what, None, destination, Transfer(None, None, own))
        self.departures.append(Departure(what, "imports", None, destination, amount, per_day))
        return amount

    def move(self, compartment: Compartment, dim: str, routes: Any, rate: Any) -> Quantity:
        what = f"The move within {compartment.name}"
        compartment._own([dim], f"move {compartment.name} along")
        if isinstance(routes, Mapping | pd.Series):
            dimensions = self.scope.dimensions
            pairs, routes = routes, np.zeros(dimensions.shape([dim, dim]))
            for old, new in pairs.items():
                routes[dimensions.position(dim, old), dimensions.position(dim, new)] = 1
        matrix = self._routing(routes, f"{what}: the matrix", (dim,))
        speed = compartment._masked(self.term(rate, f"{what}: rate"))
        transfers = [Transfer(slot, slot, speed, matrix) for slot in compartment._slots]
        stray = [d for d in transfers[0].leaving_rate.dims if d not in compartment._axes]
        if stray:
            raise ModelError(f"{what} varies by {listing(stray)}, which it does not have.")
        amount = reduce(add, [transfer.amount for transfer in transfers])
        self._add(amount, transfers)
        self.departures.append(
            Departure(what, "move", compartment, compartment, amount, speed, routes=matrix)
        )
        return amount


def several(compartments: Any) -> list[Any]:
    return list(compartments) if isinstance(compartments, list | tuple) else [compartments]


def _portion(transfer: Transfer, destination: Any, share: float | Quantity) -> Transfer:
    dim = transfer.routed
    if not isinstance(share, Quantity):
        if share == 1:
            return replace(transfer, destination=destination)
    elif dim and dim in share._axes:  # It goes by the stratum in which people arrive.
        routes = transfer.routes * share.rename(**{dim: twin(dim)})
        return replace(transfer, destination=destination, routes=routes)
    exposure = None if transfer.exposure is None else transfer.exposure * share
    return replace(transfer, destination=destination, rate=transfer.rate * share, exposure=exposure)


def _keeps_people(transfer: Transfer, axes: Dims) -> bool:
    """Whether a transfer surely leaves the population of each stratum as it was."""
    ends = [end for end in (transfer.source, transfer.destination) if end and end.store.counted]
    changed = {transfer.routed, *(dim for end in ends for dim in (*end.picked, *end.names))}
    return not ends or (len(ends) == 2 and changed.isdisjoint(axes))
