"""The state in which R0 is taken: nobody infected, and everyone susceptible."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.graphs import substitute
from calib.errors import ModelError, listing
from calib.model.language.compartment import Store
from calib.model.language.flows import ratio
from calib.model.language.quantity import (
    Quantity,
    axes_of,
    filling,
    known_values,
    sum_to,
    tensor_of,
)
from calib.model.language.transfers import derivatives
from calib.model.reproduction.infected import Infected, origin, reached, target
from calib.model.symbols.scope import Expansion, Input, ModelCheck

Homes = tuple[Store, ...]
_MOST_READINGS = 8
_DECLARE = (
    "Name those who count as susceptible with model.declare_states(susceptible=[...]): one "
    "compartment to put everyone in, or several to keep their proportions."
)


class DiseaseFree:
    """Hosts and vectors are separate *populations*, which no flow of people joins. Each has one or
    more *homes*, where its people are put. A *reading* is one choice of homes for all of them."""

    def __init__(self, infected: Infected) -> None:
        self.infected, self.flows = infected, infected.flows
        stores = list(self.flows.stores.values())
        self.links = {
            (origin(t), target(t))
            for t in self.flows.transfers
            if t.source and t.destination and origin(t).counted == target(t).counted
        }
        # The dead or the recovered of two populations may share a last compartment.
        onward = {a for a, b in self.links if a is not b} | set(infected.stores)
        joins = {pair for a, b in self.links if b in onward for pair in ((a, b), (b, a))}
        at_risk = infected.susceptible | (self.flows.susceptible or set())
        # Once told who is susceptible, calib knows that others at the same risk are not.
        joins |= {
            pair
            for home, other in product(self.flows.susceptible or (), at_risk)
            for pair in ((home, other), (other, home))
            if home.counted == other.counted
            and infected.infectors_of(home) == infected.infectors_of(other)
        }
        self.populations: dict[Homes, set[Store]] = {}
        for store in at_risk:
            joined = reached([store], joins)
            members = tuple(s for s in stores if s in joined & at_risk)
            self.populations[members] = reached(joined, self.links)
        self.populations = dict(sorted(self.populations.items(), key=lambda p: p[0][0].name))
        self.strays = [store for store in stores if self._is_a_stray(store)]
        self.choices = [self._choices(members) for members in self.populations]
        self.readings = list(product(*self.choices))
        if len(self.readings) > _MOST_READINGS:
            raise ModelError(f"calib cannot tell who is susceptible for R0. {_DECLARE}")

    def _is_a_stray(self, store: Store) -> bool:
        """Whether no flow or denominator says which of several populations it belongs to. If a
        denominator does, it joins that one."""
        counted = [members for homes, members in self.populations.items() if homes[0].counted]
        is_placed = any(store in members for members in self.populations.values())
        if is_placed or len(counted) < 2 or not (store.counted and _may_hold_people(store)):
            return False
        for flow in self.flows.departures:
            size = flow.mixing[1]
            parts = set() if size is None else set(graph_inputs([tensor_of(size)]))
            if tensor_of(store.stages[0]) in parts:
                own = [
                    members
                    for homes, members in self.populations.items()
                    if any(tensor_of(home.stages[0]) in parts for home in homes)
                ]
                if len(own) == 1:
                    own[0].add(store)
                    return False
        return store not in self.infected.stores

    def _has_recovered(self, store: Store) -> bool:
        return any((holder, store) in self.links for holder in self.infected.stores)

    def _choices(self, at_risk: Homes) -> list[Homes]:
        if declared := tuple(s for s in at_risk if s in (self.flows.susceptible or ())):
            return [declared]
        homes = tuple(filter(_may_hold_people, at_risk)) or at_risk
        fresh = tuple(s for s in homes if not self._has_recovered(s)) or homes
        entered = {
            frozenset(target(t) for t in self.infected.infections if t.source and origin(t) is s)
            for s in fresh
        }
        # Groups with infected compartments of their own are risk groups, and stay apart.
        return [fresh] if len(entered) > 1 else [(store,) for store in homes]

    def values(self, expression: Variable) -> list[Variable]:
        """``expression`` on the first day, in each reading."""
        scope = self.flows.scope
        expand = Expansion(scope)
        (expression,), first = expand([expression]), scope.calendar.edges[0]
        tick = 1 if scope.calendar.is_daily else 1e-6 * scope.calendar.step
        start: dict[Variable, Any] = {scope.time: pt.constant(first, dtype="float64")}
        start |= {
            symbol: meaning.rows(first + np.array([0, tick]), scope.calendar)[0]
            for symbol, meaning in scope.roots([expression])
            if isinstance(meaning, Input)
        }
        states = (self._state(reading) for reading in self.readings)
        return [expand(substitute([expression], start | state))[0] for state in states]

    def _state(self, reading: Sequence[Homes]) -> dict[Variable, Variable]:
        stores = list(self.flows.stores.values())
        parts: dict[Store, list[Quantity]] = {store: [] for store in stores}
        counted = [homes for homes in reading if homes[0].counted]
        for store in filter(_may_hold_people, stores):
            own = [
                home
                for homes, members in zip(reading, self.populations.values(), strict=True)
                for home in homes
                if store in members
            ]
            if not own and store.counted and len(counted) == 1:
                own = list(counted[0])
            if store in own or not (own or store in self.infected.stores):
                parts[store].append(store.initial)
                continue
            shared = [d for d in store.axes if all(d in home.axes for home in own)]
            for home in own:
                people = store.initial
                if own[1:]:
                    sizes = [sum_to(other.initial, shared) for other in own]
                    people = people * ratio(sizes[own.index(home)], reduce(add, sizes))
                parts[home].append(_shared_out(people, home.initial))
        return {
            tensor_of(stage): filling(people, store.axes)
            for store in stores
            for stage, people in zip(
                store.stages,
                store.entering(reduce(add, parts[store], store.initial * 0)),
                strict=True,
            )
        }

    def checks(self, numbers: Sequence[Quantity]) -> list[ModelCheck]:
        """``numbers`` is R0 in each reading."""
        found = [ModelCheck([s.initial.sum()], partial(_judge_stray, s.name)) for s in self.strays]
        for i, choices in enumerate(self.choices):
            homes = [home for choice in choices for home in choice]
            if homes[1:] and not set(homes) & (self.flows.susceptible or set()):
                own = [choices.index(reading[i]) for reading in self.readings]
                about = [(home.name, self._has_recovered(home)) for home in homes]
                sizes = [home.initial.sum() for home in homes]
                found.append(ModelCheck([*sizes, *numbers], partial(_judge, about, own)))
        return found + (self._of_balance() if self.flows.endemic else [])

    def _of_balance(self) -> list[ModelCheck]:
        """An endemic start forgets the initial sizes, unless births and deaths keep them."""
        flows, found = self.flows, []
        changes = derivatives(list(flows.stores.values()), flows.transfers)
        for homes, members in self.populations.items():
            axes = [dim for dim in homes[0].axes if all(dim in store.axes for store in members)]
            turnover = [
                tensor_of(t.amount).sum()
                for t in flows.transfers
                if (t.routed or not (t.source and t.destination))
                and (origin(t) if t.source else target(t)) in members
            ]
            net = reduce(
                add,
                [
                    sum_to(Quantity(flows.scope, changes[tensor_of(stage)], store.axes), axes)
                    for store in flows.stores.values()
                    for stage in store.stages
                    if store in members and store.counted == homes[0].counted
                ],
            )
            if flows.endemic and flows.endemic.growing and homes[0].counted:
                people = reduce(
                    add,
                    [
                        sum_to(store.initial, axes)
                        for store in flows.stores.values()
                        if store.counted
                    ],
                )
                net = net - people * ratio(net.sum(), people.sum())
            if turnover:
                share = abs(tensor_of(net)).sum() / (reduce(add, turnover) + 1e-300)
                value = Quantity(flows.scope, self.values(share)[0], ())
                found.append(ModelCheck([value], partial(_judge_balance, homes[0].name)))
        return found


def _judge_balance(name: str, share: np.ndarray) -> str | None:
    if not share[0] > 0.01:
        return None
    return (
        f"R0 is that of the initial sizes as written, but the endemic start gives {name!r} and its "
        "population other sizes. Write initial sizes at which births, deaths and ageing balance."
    )


def _judge(homes: list[tuple[str, bool]], choice: list[int], *by_date: np.ndarray) -> str | None:
    sizes, numbers = np.split(np.array([values[0] for values in by_date]), [len(homes)])
    names = listing(sorted(name for name, _ in homes))
    if not any(choice):
        if np.count_nonzero(sizes) < 2:
            return None
        return f"For R0, calib keeps people in {names}, in proportion, as risk groups. {_DECLARE}"
    best = np.array([numbers[np.equal(choice, i)].max() for i in range(len(homes))])
    fresh = np.array([not recovered for _, recovered in homes]) & (sizes > 0)
    plausible = best[fresh if fresh.any() else sizes > 0]
    if not plausible.size or plausible.min() >= 0.99 * best.max():
        return None
    return (
        f"R0 depends on which of {names} count as susceptible. calib puts everyone in "
        f"{homes[int(best.argmax())][0]!r}, which gives the greatest R0. {_DECLARE}"
    )


def _judge_stray(name: str, size: np.ndarray) -> str | None:
    if not size.any():
        return None
    return (
        f"For R0, calib cannot tell which population {name!r} belongs to, so it does not make "
        "those people susceptible. To assign it, add a flow from it to that population's "
        "susceptibles, with a rate of 0."
    )


def _may_hold_people(store: Store) -> bool:
    known = known_values(store.initial)
    return not store.starts_empty and (known is None or bool(known.any()))


def _shared_out(people: Quantity, like: Quantity) -> Quantity:
    """``people`` with the dimensions of ``like``, divided as it is where they have none."""
    shared: Sequence[str] = [dim for dim in axes_of(like) if dim in axes_of(people)]
    people = sum_to(people, shared)
    return (
        people if len(shared) == len(axes_of(like)) else people * ratio(like, sum_to(like, shared))
    )
