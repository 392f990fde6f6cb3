"""What a model may say without meaning it: a flow declared twice, `shares` that will not come out
as written, a contact matrix the wrong way round, a delay that creates people."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt

from calib.model.language import shares
from calib.model.language.flows import Flows, paired
from calib.model.language.quantity import Quantity
from calib.model.symbols import convolution
from calib.model.symbols.filters import Delayed, Shifted, Spread
from calib.model.symbols.scope import Deferred, ModelCheck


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


def of_earlier_events(target: str, output: Quantity, first: int) -> Iterator[ModelCheck]:
    """An endemic run has a past, of which a delay knows nothing. The data begin in this period."""
    scope = output._scope
    for symbol, meaning in scope.symbols_in([output._tensor]):
        if isinstance(meaning, Delayed | Spread | Shifted):
            of_ones = replace(meaning, source=pt.ones(meaning.source.type.shape, "float64"))
            axes = (
                scope.axes[meaning.source]
                if meaning.source in scope.axes
                else scope.axes.get(symbol)
            )
            if axes is not None:
                arrived = Quantity(scope, scope.symbol(axes, of_ones), axes)
                yield ModelCheck([arrived], partial(_judge_earlier, target, first))


def _judge_earlier(target: str, first: int, arrived: np.ndarray) -> str | None:
    if (arrived[first] >= 0.99 * arrived[-1]).all():
        return None
    return (
        f"Target {target!r} reads a delayed count so early that it lacks events from before the "
        "endemic start. Start the run earlier, by more than the delay."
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
