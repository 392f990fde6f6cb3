"""All that is declared of a model. Users write it through `Model`; the rest of calib reads it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from calib.model.language.compartment import Compartment
from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity
from calib.model.symbols.scope import Parameter, Scope


class Output(NamedTuple):
    quantity: Quantity
    description: str
    unit: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        return {"description": self.description} | ({"units": self.unit} if self.unit else {})


class Declared(NamedTuple):
    """A flow as it was written: the method, its ends, and the arguments that were given."""

    kind: str
    source: Compartment | None
    destination: Compartment | None
    amount: Quantity
    terms: dict[str, Any]


@dataclass(eq=False)
class Structure:
    scope: Scope
    flows: Flows
    parameters: dict[str, Parameter] = field(default_factory=dict)
    compartments: dict[str, Compartment] = field(default_factory=dict)
    outputs: dict[str, Output] = field(default_factory=dict)
    declared: list[Declared] = field(default_factory=list)

    @property
    def n_states(self) -> int:
        shape = self.scope.dimensions.shape
        return sum(len(s.stages) * math.prod(shape(s.axes)) for s in self.flows.stores.values())
