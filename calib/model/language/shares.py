"""Whether the shares and stays of flows come out as they are written."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial, reduce
from itertools import combinations, product
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from calib.model.language.compartment import Compartment
from calib.model.language.flows import Departure, Flows, paired, ratio
from calib.model.language.quantity import Quantity, elementwise, known_values
from calib.model.symbols.dimensions import twin
from calib.model.symbols.scope import Defined, ModelCheck, Parameter, Scope
from calib.support.fingerprint import Fingerprints

_ROUNDING = 0.02  # Three shares of 0.33 are meant as thirds.
_BRANCHES = (
    "Give the flows the same mean_days, and shares that add up to 1. For branches that each have "
    "their own duration, use model.compartment(..., branches={name: share}) and its "
    ".branch(name)."
)


class _Part(NamedTuple):
    """A flow that has a share, by the strata of its source."""

    what: str
    share: Quantity
    rate: Quantity


def fingerprints(scope: Scope) -> Fingerprints:
    """A series that is declared again is the same series."""

    def meaning(symbol: Any) -> Any:
        known = scope.meanings.get(symbol)
        return [type(known).__name__, vars(known)] if isinstance(known, Defined) else id(symbol)

    return Fingerprints(meaning)


def place(compartment: Compartment | None) -> Any:
    if compartment is None:
        return None
    mask = compartment._mask
    slots = [(slot.state, slot.picked, slot.names) for slot in compartment._slots]
    return slots, None if mask is None else mask._tensor


def checks(flows: Flows) -> Iterator[ModelCheck]:
    for group in _leaving_together(flows):
        if parts := _parts(group):
            values = [*(part.share for part in parts), *(part.rate for part in parts)]
            values += [_in_store(flow, flow.pace) for flow in group if flow.share is None]
            has_stay = any(f.kind == "mean_days" and f.share is not None for f in group)
            yield ModelCheck(
                values, partial(_judge_shares, [part.what for part in parts], has_stay)
            )
        stays = [flow for flow in group if flow.kind == "mean_days" and flow.share is None]
        for one, other in combinations(stays, 2):
            if _may_be_one_stay(one, other):
                values = [_in_store(flow, flow.pace) for flow in (one, other)]
                yield ModelCheck(values, partial(_judge_overlap, other.what))
    for what, total, must_be_whole in _totals(flows):
        yield ModelCheck([total], partial(_judge_total, what, must_be_whole))
    for what, least in _least_shares(flows):
        yield ModelCheck([least], partial(_judge_least, what))


def at_risk_from_scenarios(flows: Flows) -> list[tuple[str, Quantity]]:
    """Quantities that are 1 while shares hold, and that a change could move; each with what it
    means if they do not stay so."""
    totals = [(what, total) for what, total, must_be_whole in _totals(flows) if must_be_whole]
    balances = []
    for group in _leaving_together(flows):
        source, parts = group[0].source, _parts(group)
        if source is not None and (parts[1:] or any(map(_dividing, group))):
            what = f"The shares of the flows from {source.name}"
            total = reduce(add, [part.share for part in parts])
            pace = ratio(reduce(add, [part.rate for part in parts]), total)
            gaps = reduce(add, [abs(ratio(part.rate, pace) - part.share) for part in parts])
            totals.append((what, total))
            balances.append(
                (
                    f"{what} then no longer give the intended split, as their mean durations "
                    f"differ. {_BRANCHES}",
                    1 + gaps,
                )
            )
    remedy = "Change the others to match, or write the last as 1 minus the others."
    balances += [
        (f"{what} then do not add up to 1, which changes how many people move. {remedy}", total)
        for what, total in totals
    ]
    balances += [
        (
            f"{what} is then negative. Make the change smaller.",
            1 + elementwise(pt.minimum, least, 0),
        )
        for what, least in _least_shares(flows)
    ]
    scope = flows.scope
    named = {*scope.labels, *(s for s, m in scope.meanings.items() if isinstance(m, Parameter))}
    return [pair for pair in balances if named.intersection(ancestors([pair[1]._tensor]))]


def is_unbalanced(baseline: np.ndarray, changed: np.ndarray) -> bool:
    was_whole = np.abs(baseline - 1) <= _ROUNDING
    return bool((was_whole & (np.abs(changed - baseline) > _ROUNDING / 10)).any())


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


def _dividing(flow: Departure) -> list[str]:
    """The dimensions of its destination alone, among whose labels a flow's share divides it."""
    if flow.source is None or flow.share is None:
        return []
    return [dim for dim in flow.share._axes if dim not in flow.source._axes]


def _parts(group: tuple[Departure, ...]) -> list[_Part]:
    """A flow whose pace differs among the labels that it divides into has a part for each."""
    parts = []
    for flow in group:
        if (share := flow.share) is not None:
            dims = [dim for dim in _dividing(flow) if dim in flow.pace._axes]
            for labels in product(*(share._scope.dimensions.labels[dim] for dim in dims)):
                picked = dict(zip(dims, labels, strict=True))
                own = [_in_store(flow, x.sel(**picked)) for x in (share, flow.pace * share)]
                parts.append(_Part(flow.what + "".join(f", for {x}," for x in labels), *own))
    return parts


def _may_be_one_stay(one: Departure, other: Departure) -> bool:
    """Whether one seems meant in place of the other for some of its people, not as a rival."""
    assert one.source is not None and other.source is not None
    if _are_apart(one.source, other.source):
        return False
    if one.source._branch != other.source._branch:
        return True
    digest = fingerprints(one.pace._scope)
    if digest(place(one.source)) == digest(place(other.source)):
        return False  # Rivals, or else a repeat, which is found without values.
    first, second = one.destination, other.destination
    if first is None or second is None:
        return first is second
    return first._store is second._store and not _are_apart(first, second)


def _are_apart(one: Compartment, other: Compartment) -> bool:
    first, second = one._slots[0].picked, other._slots[0].picked
    return any(second.get(dim, at) != at for dim, at in first.items())


def _judge_overlap(what: str, one: np.ndarray, other: np.ndarray) -> str | None:
    if not (one * other).any():
        return None
    return (
        f"{what} gives mean_days to people who already have some, so the rates add up and the stay "
        "is shorter than either. Give each branch or stratum one flow, or write one with rate=."
    )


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


def _totals(flows: Flows) -> Iterator[tuple[str, Quantity, bool]]:
    """Sums of shares that may not be above 1: what each is, and whether it must be 1."""
    digest, infections = fingerprints(flows.scope), defaultdict(list)
    for flow in flows.departures:
        routes = None if flow.kind == "move" else flow.routes
        if flow.kind == "infection":
            infections[digest(place(flow.source), flow.pace._tensor)].append(flow)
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
            total += (total == 0) * divides  # A stratum may be left out.
            yield f"The shares of the infections from {source.name}", total, divides
    for store in flows.stores.values():
        if store.branches:
            yield f"The branches of {store.name!r}", reduce(add, store.branches.values()), True


def _least_shares(flows: Flows) -> Iterator[tuple[str, Quantity]]:
    """With ``p`` and ``1 - p``, shares add up to 1 however large ``p`` is."""
    groups = {
        f"A branch of {name!r}": list(s.branches.values()) for name, s in flows.stores.items()
    }
    for flow in flows.departures:
        if flow.share is not None and flow.source is not None:
            groups.setdefault(f"A share of a flow from {flow.source.name}", []).append(flow.share)
    for what, shares in groups.items():
        if unknown := [share for share in shares if known_values(share) is None]:
            least = reduce(pt.minimum, [share._tensor.min() for share in unknown])
            yield what, Quantity(flows.scope, least, ())


def _judge_least(what: str, least: np.ndarray) -> str | None:
    if not least.min() < -_ROUNDING / 10:
        return None
    return f"{what} is {least.min():.3g}. Choose priors or values that keep it from 0 to 1."


def _judge_total(what: str, must_be_whole: bool, total: np.ndarray) -> str | None:
    wrong = (total > 1 + _ROUNDING) | (must_be_whole & (total < 1 - _ROUNDING))
    if not wrong.any():
        return None
    return (
        f"{what} add up to {total[wrong][0]:.3g}, which also changes how many people move. Make "
        "them add up to 1, and put any other factor in the rate."
    )
