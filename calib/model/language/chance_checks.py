"""What a stochastic model may say without meaning it: parts of people, steps that are too long for
its rates, and expected counts where those that happened are wanted."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from operator import add

import numpy as np
from pytensor.graph.traversal import ancestors

from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity, as_quantity
from calib.model.language.time_functions import moment
from calib.model.symbols.inputs import Knots
from calib.model.symbols.kinds import looks_like_a_rate
from calib.model.symbols.scope import Daily, DayTotal, Deferred, ModelCheck

# By how much steps may lengthen a stay: if the user chose them, and if R0 or Rt is also wanted.
_LENGTHENED, _LENGTHENED_IF_CHOSEN = 0.05, 0.25


def of_readings(flows: Flows, read: Mapping[str, Sequence[Quantity]]) -> Iterator[str]:
    """``read`` has each target's quantities."""
    scope = flows.scope
    for target, quantities in read.items() if flows.steps else ():
        tensors = [quantity._tensor for quantity in quantities]
        daily = [m for _, m in scope.symbols_in(tensors) if isinstance(m, Daily)]
        at_moments = [*tensors, *(m.source for m in daily if not isinstance(m, DayTotal))]
        if not scope.flows.isdisjoint(ancestors(at_moments)) or any(
            isinstance(m, DayTotal) and looks_like_a_rate(scope, m.source) for m in daily
        ):
            yield (
                f"Target {target!r} reads a rate, which is how many people are expected to move. "
                "For those who did, use the flow that the model returned, with "
                f"{'.daily' if scope.calendar.is_daily else '.per_period'}."
            )


def of_series(flows: Flows) -> Iterator[str]:
    if flows.steps is None:
        return
    times = flows.steps.times(flows.scope.calendar)
    for _, meaning in flows.scope.roots([t.rate._tensor for t in flows.transfers]):
        if isinstance(meaning, Knots):
            within = meaning.times[(times[0] < meaning.times) & (meaning.times < times[-2])]
            if (
                np.bincount(
                    np.searchsorted(times, within - 1e-6 * np.diff(times).min()), minlength=1
                ).max()
                > 1
            ):
                yield (
                    "A series has several values within one step, and only that at the step's "
                    "start counts. Give stochastic() shorter steps."
                )
                return


def checks(flows: Flows, quantities: Sequence[Quantity]) -> Iterator[ModelCheck]:
    if flows.steps is None:
        return
    scope = flows.scope
    times = flows.steps.times(scope.calendar)
    names = list(flows.stores)
    yield ModelCheck([s.initial for s in flows.stores.values()], partial(_judge_initial, names))
    has_rt = any(
        isinstance(meaning, Deferred) and not meaning.is_population
        for _, meaning in scope.symbols_in([quantity._tensor for quantity in quantities])
    )
    most = _LENGTHENED_IF_CHOSEN if flows.steps.is_chosen and not has_rt else _LENGTHENED
    rates = _rates_of_leaving(flows)
    judge = partial(_judge_stays, [name for name, _ in rates], np.diff(times).max(), most)
    yield ModelCheck([rate for _, rate in rates], judge)
    used = set(ancestors([transfer.rate._tensor for transfer in flows.transfers]))
    for tensor, label in scope.labels.items():
        if label.kind == "pulse" and tensor in used:
            pulse, given = Quantity(scope, tensor, scope.axes[tensor]), label.arguments
            begins = as_quantity(scope, moment(scope, given["at"], "A pulse"), "A pulse")
            is_within = (begins >= times[0]) & (begins + given["days"] <= times[-2])
            values = [pulse.per_period.cumulative() * is_within + (1 - is_within)]
            yield ModelCheck(values, partial(_judge_pulse, label.name))


def _rates_of_leaving(flows: Flows) -> list[tuple[str, Quantity]]:
    """Out of the first stage of each branch, by the flows that are stays or plain rates."""
    found: dict[tuple[str, int], list[Quantity]] = {}
    for flow in flows.departures:
        if flow.source is not None and flow.kind in ("mean_days", "rate"):
            rate = flow.pace * (flow.source._store.stages_passed if flow.kind == "mean_days" else 1)
            rate = flow.source._masked(rate if flow.share is None else rate * flow.share)
            own = rate._sum_to(flow.source._axes)
            for chain in flow.source._chains:
                key = (flow.source.name, hash((chain[0].stage, *chain[0].picked.items())))
                found.setdefault(key, []).append(own)
    return [(name, reduce(add, rates)) for (name, _), rates in found.items()]


def _judge_initial(names: Sequence[str], *sizes: np.ndarray) -> str | None:
    for name, size in zip(names, sizes, strict=True):
        given, whole = size[0].sum(), np.rint(size[0]).sum()
        if given > 0 and (not whole or abs(whole - given) > max(0.5, 0.01 * given)):
            return (
                f"The initial size of {name!r} adds up to {given:.3g}, but to {whole:g} once each "
                "stratum is rounded to whole people. Give whole numbers of people."
            )
    return None


def _judge_stays(names: Sequence[str], step: float, most: float, *rates: np.ndarray) -> str | None:
    """People leave only as a step ends."""
    fastest = [step * np.nan_to_num(rate, posinf=0).max() + 1e-9 for rate in rates]
    longer = [x / -np.expm1(-x) - 1 for x in fastest]
    if not max(longer, default=0) > most:
        return None
    return (
        f"The steps make the stay in {names[int(np.argmax(longer))]!r} {max(longer):.0%} longer "
        "than its "
        "rates say, so the model differs from its ODE, and from R0 and Rt as calib gives them. "
        "Give stochastic() shorter steps, unless these are meant."
    )


def _judge_pulse(name: str, areas: np.ndarray) -> str | None:
    worst = areas[-1].flat[np.abs(areas[-1] - 1).argmax()]
    if abs(worst - 1) <= 0.05:
        return None
    return (
        f"The pulse {name!r} is read as each step begins, which gives it an area of {worst:.2g} "
        "and not 1. Make it longer, or give stochastic() shorter steps."
    )
