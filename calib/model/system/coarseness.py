"""Whether a stochastic model's steps are short enough for its rates, in a run or in a forecast.

A person makes at most one move in a step, which lengthens stays. And a function of time is read
only as a step begins, which can miss or stretch what is brief.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from calib.compiler.graphs import substitute
from calib.compiler.kernel import Block, pack
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.scope import DayTotal, Input
from calib.model.system.system import System
from calib.stochastic.steps import OUTSIDE

# The error allowed in a function's total: of its changes, and of the total itself.
_OF_THE_CHANGES, _OF_THE_TOTAL = 0.1, 0.01


def with_probes(system: System) -> System:
    """With three more values: each state's people, their rate of leaving, and the total of each
    function of time that goes into a rate."""
    chance, people = system.chance, pack(list(system.rates))
    assert chance
    hazards = substitute(
        list(chance.hazards.values()), {s: pt.ones(s.type.shape) for s in chance.noise}
    )
    leaves = np.flatnonzero(chance.sources != OUTSIDE)
    rates = pt.zeros(chance.cohorts.size)[chance.sources[leaves]].inc(pack(hazards)[leaves])
    functions = pack([0, *_of_time_alone(system, hazards)])
    total = pt.tensor(dtype="float64", shape=functions.type.shape)
    return replace(
        system,
        values=[*system.values, people, rates, total],
        orders=[*system.orders, *[(0,)] * 3],
        defined=system.defined | {total: DayTotal(functions)},
    )


def _of_time_alone(system: System, hazards: Sequence[Variable]) -> list[Variable]:
    """The largest parts that change with time, and not with the compartments."""
    timed = {system.time, *(s for s, m in system.defined.items() if isinstance(m, Input))}
    of_people, found = set(system.rates), list(hazards)
    for node in toposort(hazards):
        if of_people.intersection(node.inputs):
            of_people.update(node.outputs)
            found += node.inputs
        elif timed.intersection(node.inputs) and type(node.op).__name__ != "Shape":
            timed.update(node.outputs)
    return [part for part in dict.fromkeys(found) if part in timed]


def measured(
    probed: System,
    calendar: Calendar,
    tables: Sequence[Variable],
    exactly: Callable[[Variable], Variable],
) -> Variable:
    """From the probes' tables: the most that a stay is lengthened, and whose; and the greatest
    error in a function's total, as a multiple of that allowed. ``exactly`` solves for a value."""
    assert probed.chance
    people, rates, by_steps = tables
    x = pt.switch(people > 0, rates * np.diff(probed.chance.steps.times(calendar)).max(), 0) + 1e-9
    longer = (people * x * (x / -pt.expm1(-x) - 1)).sum(axis=0) / (
        (people * x).sum(axis=0) + 1e-300
    )
    right, lengths = exactly(probed.values[-1]), np.diff(calendar.edges)[:, None]
    changes = abs(right - right.sum(axis=0) / lengths.sum() * lengths).sum(axis=0) / 2
    allowed = _OF_THE_CHANGES * changes + _OF_THE_TOTAL * abs(right).sum(axis=0) + 1e-300
    errors = abs((by_steps - right).sum(axis=0)) / allowed
    which = (pt.eq(longer, longer.max()) * np.arange(probed.chance.cohorts.size)).max()
    return pt.stack([longer.max(), which, errors.max()])


class Coarseness:
    """Words what is `measured`. It is light enough to send to a worker."""

    def __init__(self, system: System) -> None:
        assert system.chance
        self.tolerated = system.chance.tolerated
        self.names = np.repeat(system.chance.names, np.diff(Block(list(system.rates)).offsets))

    def __call__(self, found: np.ndarray) -> list[str]:
        """A warning for each of its two checks, or else an empty text."""
        longer, which, error = np.nan_to_num(found)
        of_stays = (
            f"The steps make the stay in {str(self.names[int(which)])!r} {longer:.0%} longer than "
            "its rates say, so the model differs from its ODE, and from R0 and Rt as calib gives "
            "them. Give stochastic() shorter steps, unless these are meant."
        )
        of_functions = (
            "A pulse, a series or another function of time changes too fast for the steps. It is "
            "read only as each begins, which alters its total. Give stochastic() shorter steps."
        )
        return [of_stays * bool(longer > self.tolerated), of_functions * bool(error > 1)]
