"""What a model may say without meaning it: a flow declared twice, shares that will not come out as
written, a contact matrix the wrong way round, a delay that creates people."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from calib.fingerprint import Fingerprints
from calib.model import kernels
from calib.model.compartment import Compartment
from calib.model.dimensions import twin
from calib.model.filters import Delayed
from calib.model.flows import Departure, Flows, paired
from calib.model.quantity import Quantity, known_values
from calib.model.scope import Check, Deferred, Defined, Parameter, Scope

_ROUNDING = 0.02  # Three shares of 0.33 are meant as thirds.
_BRANCHES = (
    "Give the flows one mean_days and shares that add up to 1. For branches with a stay each, use "
    "model.compartment(..., branches={name: share}) and its .branch(name)."
)


def _fingerprints(scope: Scope) -> Fingerprints:
    """A series that is declared again is the same series."""

    def meaning(symbol: Any) -> Any:
        known = scope.meanings.get(symbol)
        return [type(known).__name__, vars(known)] if isinstance(known, Defined) else id(symbol)

    return Fingerprints(meaning)


def _place(compartment: Compartment | None) -> Any:
    if compartment is None:
        return None
    mask = compartment._mask
    slots = [(slot.state, slot.picked, slot.names) for slot in compartment._slots]
    return slots, None if mask is None else mask._tensor


def repeated(flows: Flows) -> list[str]:
    """Warnings that need no values."""
    digest, found = _fingerprints(flows.scope), []
    names: dict[str, str] = {}
    counts: Counter[str] = Counter()
    stays: dict[str, set[str]] = defaultdict(set)
    for flow in flows.departures:
        ends = digest(_place(flow.source), _place(flow.destination))
        key = digest(ends, [q._tensor for q in (flow.amount, flow.routes) if q is not None])
        names[ends] = names[key] = flow.what
        counts[key] += 1
        if flow.kind == "mean_days" and flow.share is None and flow.destination is not None:
            stays[ends].add(key)
        if len({digest(_place(group)) for group in flow.infectious}) < len(flow.infectious):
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


def checks(flows: Flows, quantities: Sequence[Quantity]) -> list[Check]:
    """All that is to be judged once a run has values, for a study that needs these quantities."""
    scope = flows.scope
    found = [*_of_branches(flows), *_of_contacts(flows)]
    found += [
        Check([total], partial(_judge_total, what, must_be_whole))
        for what, total, must_be_whole in _totals(flows)
    ]
    for _, meaning in scope.symbols_in([quantity._tensor for quantity in quantities]):
        if isinstance(meaning, Deferred):
            found += meaning.checks()
        elif isinstance(meaning, Delayed) and (kernel := scope.kernels[meaning]).axes is not None:
            values = [
                Quantity(scope, pt.broadcast_to(v, meaning.source.type.shape), kernel.axes)
                for v in kernels.summary(meaning)
            ]
            found.append(Check(values, partial(kernels.judge, "A function given to .delayed()")))
    return found


def changeable_totals(flows: Flows) -> list[tuple[str, Quantity]]:
    """The sums of shares that a scenario could take away from 1, each with what it is."""
    found = [(what, total) for what, total, must_be_whole in _totals(flows) if must_be_whole]
    for group in _leaving_together(flows):
        shared = [(flow, flow.share) for flow in group if flow.share is not None]
        source = group[0].source
        assert source is not None
        if shared[1:] or any(set(share._axes) - set(source._axes) for _, share in shared):
            total = reduce(add, [_in_store(flow, share) for flow, share in shared])
            found.append((f"The shares of the flows from {source.name}", total))
    scope = flows.scope
    named = {*scope.labels, *(s for s, m in scope.meanings.items() if isinstance(m, Parameter))}
    return [pair for pair in found if named.intersection(ancestors([pair[1]._tensor]))]


def _in_store(flow: Departure, value: Quantity) -> Quantity:
    """By the strata of the whole compartment that the flow leaves; zero in any that it does not."""
    assert flow.source is not None
    slot = flow.source._slots[0]
    own = flow.source._masked(value._sum_to(slot.axes))._filling(slot.axes)
    return Quantity(value._scope, slot.change(own), slot.store.axes)


def _leaving_together(flows: Flows) -> list[tuple[Departure, ...]]:
    groups: dict[Any, list[Departure]] = defaultdict(list)
    for flow in flows.departures:
        if flow.source is not None and flow.kind in ("mean_days", "rate", "per_day"):
            for chain in flow.source._chains:
                groups[chain[0].state].append(flow)
    return list(dict.fromkeys(map(tuple, groups.values())))


def _of_branches(flows: Flows) -> Iterator[Check]:
    for group in _leaving_together(flows):
        shared = [(flow, flow.share) for flow in group if flow.share is not None]
        if shared:
            values = [_in_store(flow, share) for flow, share in shared]
            values += [_in_store(flow, flow.pace * share) for flow, share in shared]
            values += [_in_store(flow, flow.pace) for flow in group if flow.share is None]
            has_stay = any(flow.kind == "mean_days" for flow, _ in shared)
            yield Check(values, partial(_judge_shares, [f.what for f, _ in shared], has_stay))


def _judge_shares(names: list[str], has_stay: bool, *values: np.ndarray) -> str | None:
    """A share is as written if it is so among the flows that have one, or among all."""
    shares, rates, others = np.split(np.stack(values), [len(names), 2 * len(names)])
    total = shares.sum(axis=0)
    with np.errstate(all="ignore"):
        actual = [rates / (rates.sum(axis=0) + more) for more in (0, others.sum(axis=0))]
        misses = [np.abs(own - shares) > _ROUNDING * shares + 1e-9 for own in actual]
        wrong = misses[0].any(axis=0) & misses[1].any(axis=0)
        if not has_stay:  # A share may then simply scale a rate, as a vaccine's efficacy does.
            pace = rates.sum(axis=0) / total
            one_pace = np.isclose(rates, pace * shares).all(axis=0)
            whole = total + np.isclose(others, pace, atol=0).sum(axis=0)
            wrong &= np.where(one_pace, whole > 1 + _ROUNDING, np.abs(total - 1) <= _ROUNDING)
    if not wrong.any():
        return None
    where = tuple(np.argwhere(wrong)[0])
    i = int(np.argmax(misses[1][:, *where]))
    return (
        f"{names[i]} has a share of {shares[i][where]:.3g}, but takes {actual[1][i][where]:.3g} "
        f"of those who leave: a share only multiplies a rate. {_BRANCHES}"
    )


def _of_contacts(flows: Flows) -> Iterator[Check]:
    digest, seen = _fingerprints(flows.scope), set()
    for flow in flows.departures:
        matrix, people = flow.mixing
        if matrix is not None and len(matrix._axes) == 2 and people._axes == paired(matrix):
            if (key := digest(matrix._tensor, people._tensor)) not in seen:
                yield Check([matrix, people], partial(_judge_contacts, flow.what))
            seen.add(key)


def _totals(flows: Flows) -> Iterator[tuple[str, Quantity, bool]]:
    """Sums of shares that may not be above 1: what each is, and whether it must be 1."""
    digest, infections = _fingerprints(flows.scope), defaultdict(list)
    for flow in flows.departures:
        routes = None if flow.kind == "move" else flow.routes
        if flow.kind == "infection":
            infections[digest(_place(flow.source), flow.pace._tensor)].append(flow)
        elif routes is not None and (
            known_values(routes) is None or routes._tensor in flows.scope.labels
        ):
            rows = routes.sum(twin(paired(routes)[0]))
            yield f"{flow.what}: the entries in a row of `to`", rows, True
    for group in infections.values():
        source, shares = group[0].source, [f.share for f in group if f.share is not None]
        if shares and source is not None:
            parts = [share._sum_to((*source._axes, *group[0].pace._axes)) for share in shares]
            total = reduce(add, parts) + (len(group) - len(shares))
            divides = len(group) > 1 or parts[0]._axes != shares[0]._axes
            yield f"The shares of the infections from {source.name}", total, divides
    for store in flows.stores.values():
        if store.branches:
            yield f"The branches of {store.name!r}", reduce(add, store.branches.values()), True


def _judge_total(what: str, must_be_whole: bool, total: np.ndarray) -> str | None:
    wrong = (total > 1 + _ROUNDING) | (must_be_whole & (total < 1 - _ROUNDING) & (total > 0))
    if not wrong.any():
        return None
    return (
        f"{what} add up to {total[wrong][0]:.3g}, which also changes how many people move. Make "
        "them add up to 1, and put any other factor in the rate."
    )


def unbalanced(what: str, baseline: np.ndarray, changed: np.ndarray) -> str | None:
    """What to say if a scenario takes one of the `changeable_totals` away from 1."""
    was_whole = np.abs(baseline - 1) <= _ROUNDING
    wrong = was_whole & (np.abs(changed - baseline) > _ROUNDING / 10)
    if not wrong.any():
        return None
    return (
        f"{what} then add up to {changed[wrong][0]:.3g}, which also changes how many people move, "
        "and how soon. Change the others to match, or write the last as 1 less the rest."
    )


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
