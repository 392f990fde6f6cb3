"""Checks an infection as it is declared, and writes its force."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from calib.errors import ModelError, listing
from calib.model.language.compartment import Compartment
from calib.model.language.flows import Departure, Flows, paired, ratio, several
from calib.model.language.quantity import Quantity, as_quantity, known_values
from calib.model.language.transfers import Transfer, Transmission
from calib.model.symbols.dimensions import Dims, twin


class Infection:
    def __init__(
        self, flows: Flows, source: Compartment, destination: Compartment, by: Any
    ) -> None:
        self.flows, self.source, self.destination = flows, source, destination
        self.what = what = f"The infection from {source.name} to {destination.name}"
        pairs = by.items() if isinstance(by, Mapping) else [(group, 1) for group in several(by)]
        self.infectious = [
            (flows.compartment(group, f"{what}: by"), flows.term(weight, f"{what}: a weight in by"))
            for group, weight in pairs
        ]
        if not self.infectious:
            raise ModelError(f"{what} needs at least one infectious compartment in `by`.")
        for group, weight in self.infectious:
            stray = [dim for dim in weight.dims if dim not in group._axes]
            if stray:
                raise ModelError(
                    f"{what}: {group.name}'s weight varies by {listing(stray)}, but it does not."
                )

    def add(self, rate: Any, contacts: Any, population: Any, carries: Any, share: Any) -> Quantity:
        flows, what = self.flows, self.what
        whole = self.source._masked(flows.term(rate, f"{what}: rate"))
        shares = flows.term(1 if share is None else share, f"{what}: share")
        exposure = whole if share is None else whole * shares
        carried = self._carried(carries, shares)
        matrix = None
        if contacts is not None:
            matrix = flows.matrix(contacts, f"{what}: contacts", self.source._axes)
            matrix = matrix if isinstance(contacts, Quantity) else self._as_input(matrix)
        self.contacts = matrix
        mixed = () if matrix is None else paired(matrix)
        kept = mixed + carried
        for group, _ in self.infectious:
            group._own(kept, f"keep {group.name} apart by")
        size = self._population(population, mixed)
        pressure = reduce(
            add, [(group * weight)._sum_to(kept) for group, weight in self.infectious]
        )
        prevalence, reach = ratio(pressure, size), ratio(as_quantity(flows.scope, 1, what), size)
        if matrix is not None:
            prevalence = matrix @ prevalence
            reach = matrix * reach.rename(**{dim: twin(dim) for dim in reach._axes})
        transmission = Transmission(self.infectious, mixed, carried, reach)
        template = Transfer(None, None, exposure * prevalence, None, transmission, exposure)
        ends = (self.source, self.destination)
        amount = flows.connect(what, *ends, template)
        given = None if share is None else shares
        departure = Departure(what, "infection", *ends, amount, whole * prevalence, given)
        departure.mixing, departure.infectious = (matrix, size), [g for g, _ in self.infectious]
        flows.departures.append(departure)
        return amount

    def _as_input(self, matrix: Quantity) -> Quantity:
        """Plain numbers become the input "contacts": one input, however often they are given."""
        scope, known = self.flows.scope, known_values(matrix)
        for tensor, label in scope.labels.items():
            if not label.chosen and label.name.startswith("contacts") and label.dims == matrix.dims:
                earlier = Quantity(scope, tensor, matrix._axes)
                if known is not None and np.array_equal(known, known_values(earlier)):  # type: ignore[arg-type]
                    return earlier
        tensor = scope.label(matrix._tensor, matrix._axes, "matrix", "contacts", chosen=False)
        return Quantity(scope, tensor, matrix._axes)

    def _carried(self, carries: Any, shares: Quantity) -> Dims:
        """A strain is inherited from the infector and severity is not, and only the user knows."""
        what = self.what
        carried = self.flows.scope.dimensions.check(several(carries), f"{what}: carries")
        for dim in self.destination._axes:
            inheritable = any(dim in group._axes for group, _ in self.infectious)
            if inheritable and dim not in (*self.source._axes, *carried, *shares._axes):
                raise ModelError(
                    f"{what} does not say which {dim!r} the newly infected get. Pass "
                    f"carries={dim!r} if it is their infector's, as for a strain, or else share= "
                    "with the proportions."
                )
        declared = [(self.source._axes, carried)] + [
            (t.source.axes, t.transmission.carried)
            for t in self.flows.transfers
            if t.source and t.transmission
        ]
        clashes = {d for axes, _ in declared for d in axes} & {d for _, c in declared for d in c}
        if clashes:
            dim = min(clashes)
            raise ModelError(
                f"{what}: infections carry {dim!r}, so people who can be infected cannot be "
                f"divided by it too. Give their earlier {dim} a dimension of its own, and "
                f"enter it with R.rename(past={dim!r})."
            )
        return carried

    def _population(self, given: Any, mixed: Dims) -> Quantity:
        if given is None:
            return self.flows.population(mixed)
        size = self.flows.term(given, f"{self.what}: population")
        if size._axes and set(size._axes) != set(mixed):
            raise ModelError(
                f"{self.what}: the population is by {listing(size.dims)}, but mixing is by "
                f"{listing(mixed)}. Sum it over the other dimensions."
            )
        return size
