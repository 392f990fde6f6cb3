"""What a model may say without meaning it: a flow declared twice, `shares` that will not come out
as written, a contact matrix the wrong way round, a delay that creates people."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from calib.model.language import shares
from calib.model.language.flows import Flows, paired
from calib.model.language.quantity import Quantity, as_quantity
from calib.model.symbols import convolution
from calib.model.symbols.filters import Delayed, RollingMean, Shifted, Spread
from calib.model.symbols.kinds import OF_EVENTS, kind_of
from calib.model.symbols.reporting import is_of_time_alone
from calib.model.symbols.scope import Daily, Deferred, ModelCheck, Scope


def repeated(flows: Flows) -> list[str]:
    """Warnings that need no values."""
    digest, found = shares.fingerprints(flows.scope), []
    names: dict[str, str] = {}
    counts: Counter[str] = Counter()
    stays: dict[str, set[str]] = defaultdict(set)
    for flow in flows.departures:
        ends = digest(shares.place(flow.source), shares.place(flow.destination))
        key = digest(ends, [q._tensor for q in (flow.amount, flow.routes) if q is not None])
        names[ends] = names[key] = flow.what
        counts[key] += 1
        if flow.kind == "mean_days" and flow.share is None and flow.destination is not None:
            stays[ends].add(key)
        if len({digest(shares.place(group)) for group in flow.infectious}) < len(flow.infectious):
            found.append(
                f"{flow.what} has a compartment twice in `by`, so its people count twice. Name it "
                "once, with a weight if that is meant."
            )
    for key, count in counts.items():
        if count > 1:
            found.append(
                f"{names[key]} is declared {count} times, and they add up. If a notebook's cell "
                "ran again, run again from calib.Model(...). If it is meant, write one flow."
            )
    found += [
        f"{names[ends]} is declared with {len(keys)} different mean_days. Their rates add up, so "
        "the stay is shorter than any of them. Keep one, or write the others with rate=."
        for ends, keys in stays.items()
        if len(keys) > 1
    ]
    return found


def checks(flows: Flows, quantities: Sequence[Quantity]) -> list[ModelCheck]:
    """All that is to be judged once a run has values, for a study that needs these quantities."""
    scope = flows.scope
    found = [*shares.checks(flows), *_of_contacts(flows)]
    if not scope.calendar.is_daily:
        found += _of_factors(scope, [quantity._tensor for quantity in quantities])
    for _, meaning in scope.symbols_in([quantity._tensor for quantity in quantities]):
        if isinstance(meaning, Deferred):
            found += meaning.checks()
        elif isinstance(meaning, Delayed) and (kernel := scope.kernels[meaning]).axes is not None:
            values = [
                Quantity(scope, pt.broadcast_to(v, meaning.source.type.shape), kernel.axes)
                for v in convolution.summary(meaning)
            ]
            found.append(
                ModelCheck(values, partial(convolution.judge, "A function given to .delayed()"))
            )
    return found


def of_earlier_events(
    target: str, output: Quantity, first: int, is_cycle: bool
) -> Iterator[ModelCheck]:
    """An endemic run has a past, of which a delay knows nothing. The data begin in this period."""
    scope = output._scope

    def arrived(tensor: Variable) -> Variable:
        """The least share, of what a steady past would give, that each period has."""
        shares = [pt.ones((), "float64")]
        for symbol, meaning in scope.roots([tensor]):
            if isinstance(meaning, Daily):
                own = arrived(meaning.source)
                if (delay := _as_of_events(meaning, is_cycle)) is not None:
                    source = pt.broadcast_to(own, symbol.type.shape)
                    scope.meanings[own := symbol.type()] = replace(delay, source=source)
                shares.append(own.min())
        return reduce(pt.minimum, shares)

    yield ModelCheck(
        [Quantity(scope, arrived(output._tensor), ())], partial(_judge_earlier, target, first)
    )


def _as_of_events(meaning: Daily, is_cycle: bool) -> Daily | None:
    """Those that assume a level past are right for an equilibrium."""
    if isinstance(meaning, Shifted) and (is_cycle or meaning.of_events):
        return replace(meaning, of_events=True)
    if isinstance(meaning, RollingMean) and is_cycle:
        return Spread(meaning.source, np.ones(meaning.days - meaning.looks_ahead))
    return meaning if isinstance(meaning, Delayed | Spread) else None


def _judge_earlier(target: str, first: int, arrived: np.ndarray) -> str | None:
    if (arrived[first] >= 0.99 * arrived[-1]).all():
        return None
    return (
        f"Target {target!r} reads a delayed count so early that it lacks events from before the "
        "endemic start. Start the run earlier, by more than the delay."
    )


def _of_factors(scope: Scope, tensors: Sequence[Variable]) -> Iterator[ModelCheck]:
    """Functions of time that meet a period's total, and so are read only as the period begins."""
    daily = {s: m for s, m in scope.symbols_in(tensors) if isinstance(m, Daily)}
    after = {s for s in daily if kind_of(scope, s) in OF_EVENTS}
    length = as_quantity(scope, 1, "One").per_period
    for node in toposort([*tensors, *(meaning.source for meaning in daily.values())]):
        if after.intersection(node.inputs):
            after.update(node.outputs)
            for x in node.inputs:
                is_factor = x not in after and x.dtype == "float64" and scope.varies(x)
                if is_factor and scope.is_instant(x) and is_of_time_alone(scope, x):
                    factor = Quantity(scope, x.mean(), ())
                    yield ModelCheck([factor, factor.per_period / length], _judge_factor)


def _judge_factor(at_first: np.ndarray, mean: np.ndarray) -> str | None:
    if not (np.abs(at_first - mean) > 0.05 * np.abs(mean).max()).any():
        return None
    return (
        "A function of time is applied to a period's total, so it is read only as the period "
        "begins, but it changes within one. Apply it first, as in (flow * factor).per_period."
    )


def _of_contacts(flows: Flows) -> Iterator[ModelCheck]:
    digest, seen = shares.fingerprints(flows.scope), set()
    for flow in flows.departures:
        matrix, people = flow.mixing
        if matrix is not None and len(matrix._axes) == 2 and people._axes == paired(matrix):
            if (key := digest(matrix._tensor, people._tensor)) not in seen:
                yield ModelCheck([matrix, people], partial(_judge_contacts, flow.what))
            seen.add(key)


def imbalance(contacts: np.ndarray, people: np.ndarray) -> float:
    """From 0 if two groups always agree on their contacts with each other, to 1."""
    total = people[:, None] * contacts * (1 - np.eye(people.size))
    return float(np.abs(total - total.T).sum() / (2 * np.abs(total).sum() or 1))


def _judge_contacts(what: str, contacts: np.ndarray, people: np.ndarray) -> str | None:
    """Surveys are never quite reciprocal, so the other way round must be far more nearly so."""
    given, turned = (imbalance(matrix, people[0]) for matrix in (contacts[0], contacts[0].T))
    if not (given > 0.05 and turned < given / 3):
        return None
    return (
        f"{what}: the contact matrix seems to be transposed. As given, {given:.0%} of the contacts "
        f"between groups are reported by one side only, against {turned:.0%} the other way round. "
        "Row a and column b must hold one a's daily contacts with people in b."
    )
