"""What a stochastic model may say without meaning it: parts of people, and expected counts where
those that happened are wanted."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors

from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity
from calib.model.symbols.kinds import looks_like_a_rate
from calib.model.symbols.scope import Daily, DayTotal, ModelCheck


def of_readings(flows: Flows, read: Mapping[str, Sequence[Quantity]]) -> Iterator[str]:
    """``read`` has the quantities of each target or output, by the words for it."""
    scope = flows.scope
    for what, quantities in read.items() if flows.steps else ():
        tensors = [quantity._tensor for quantity in quantities]
        daily = [m for _, m in scope.symbols_in(tensors) if isinstance(m, Daily)]
        at_moments = [*tensors, *(m.source for m in daily if not isinstance(m, DayTotal))]
        if not scope.flows.isdisjoint(ancestors(at_moments)) or any(
            isinstance(m, DayTotal) and looks_like_a_rate(scope, m.source) for m in daily
        ):
            yield (
                f"{what} reads a rate, which is how many people are expected to move. For those "
                "who did, use the flow that the model returned, with "
                f"{'.daily' if scope.calendar.is_daily else '.per_period'} straight after it."
            )


def of_initial_sizes(flows: Flows, infected: Sequence[str]) -> ModelCheck:
    """``infected`` names compartments, whose total matters most."""
    sizes = [store.initial for store in flows.stores.values()]
    return ModelCheck(sizes, partial(_judge_initial, list(flows.stores), infected))


def _judge_initial(names: Sequence[str], infected: Sequence[str], *sizes: np.ndarray) -> str | None:
    totals = {
        name: np.array([x[0].sum(), np.rint(x[0]).sum()])
        for name, x in zip(names, sizes, strict=True)
    }
    groups = {repr(name): own for name, own in totals.items()}
    groups["the infected"] = sum((totals[name] for name in infected), np.zeros(2))
    for what, (given, whole) in groups.items():
        if given > 0 and (not whole or abs(whole - given) > max(0.5, 0.01 * given)):
            return (
                f"The initial size of {what} adds up to {given:.3g}, but to {whole:g} once each "
                "compartment and stratum is rounded. Give whole numbers of people."
            )
    return None
