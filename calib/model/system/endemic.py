"""The equations of the time before a run, whose steady state it starts from."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from calib.compiler.graphs import substitute
from calib.errors import ModelError
from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity, axes_of, tensor_of
from calib.model.language.time_functions import year_of
from calib.model.language.transfers import derivatives
from calib.model.reproduction.infected import Infected, origin, reached, target
from calib.model.symbols.inputs import Drawn, Knots
from calib.model.symbols.operations import operation
from calib.model.symbols.scope import Expansion, ModelCheck, Parameter, Scope
from calib.ode.events import DISCONTINUOUS
from calib.ode.steady.graph import MOST_STATES

_MANY_A_YEAR = 4  # Values of a series, which may then be seasonal.
_PERIODIC, _PARTS = ("sin", "cos", "mod"), (0.03, 0.19, 0.41, 0.67, 0.83)
_FASTEST = 1e5  # A day. Beside faster rates, births and deaths are lost in rounding.


@dataclass(frozen=True)
class Endemic:
    """``cycle`` is its length, or 0 for an equilibrium. The ``rates`` are the model's, except that
    infections read each infected state by its symbol in ``seen``."""

    cycle: float
    rates: dict[Variable, Variable]
    seen: dict[Variable, Variable]


def endemic_of(flows: Flows, expand: Expansion) -> Endemic | None:
    if flows.endemic is None:
        return None
    scope, stores = flows.scope, list(flows.stores.values())
    try:
        infected = Infected(flows)
    except ModelError as error:
        raise ModelError(f"An endemic start needs to know who is infected. {error}") from None
    seen = {tensor_of(s): tensor_of(s).type() for store in infected.stores for s in store.stages}
    transfers = list(flows.transfers)
    for i, transfer in enumerate(transfers):
        if transfer in infected.infections:
            (rate,) = substitute([tensor_of(transfer.rate)], seen)
            transfers[i] = replace(transfer, rate=Quantity(scope, rate, axes_of(transfer.rate)))
    changes = derivatives(stores, transfers)
    if flows.endemic.growing:
        changes = _in_proportions(flows, changes)
    if (size := sum(np.prod(state.type.shape, dtype=int) for state in changes)) > MOST_STATES:
        raise ModelError(
            f"An endemic start takes up to {MOST_STATES:,} states, and this model has {size:,}. "
            "Merge strata, or start the run some decades earlier."
        )
    rates = expand(list(changes.values()))
    if any(isinstance(meaning, Drawn) for _, meaning in scope.roots(rates)):
        raise ModelError("A simulator has no time before the run. Leave out start_endemic().")
    cycle = _cycle(scope, rates, flows.endemic.cycle)
    return Endemic(cycle, dict(zip(changes, rates, strict=True)), seen)


def _in_proportions(flows: Flows, changes: dict[Variable, Variable]) -> dict[Variable, Variable]:
    """With everyone thinned as fast as the population grows."""
    counted = [store for store in flows.stores.values() if store.counted]
    moves = [(origin(t), target(t)) for t in flows.transfers if t.source and t.destination]
    links = {pair for a, b in moves if a.counted and b.counted for pair in ((a, b), (b, a))}
    if reached(counted[:1], links) != set(counted):
        raise ModelError(
            "growing=True is for one population, but no flow joins some of the counted "
            "compartments to the rest. Declare those, such as vectors, with counted=False."
        )
    people = [tensor_of(stage) for store in counted for stage in store.stages]
    growth = reduce(add, [changes[s].sum() for s in people]) / reduce(add, map(pt.sum, people))
    left = {t.source.state for t in flows.transfers if t.source}.union(people)
    return {s: rate - growth * s if s in left else rate for s, rate in changes.items()}


def _cycle(scope: Scope, rates: list[Variable], asked: bool | float | None) -> float:
    if asked is None:
        asked = bool(_of_time(scope, rates, _PERIODIC))
        is_rounded = bool(_of_time(scope, rates, DISCONTINUOUS - {"sign"}))
        if not asked and (is_rounded or any(_is_frequent(scope, s) for s in _series(scope, rates))):
            raise ModelError(
                f"The rates follow {'a rounded time' if is_rounded else 'a frequent series'}, "
                "which may be seasonal. Say "
                "start_endemic(cycle=True) for the yearly cycle, or cycle=False for an equilibrium."
            )
    if asked is True:
        return year_of(scope.calendar, "A yearly cycle")
    return float(asked)


def _of_time(scope: Scope, rates: list[Variable], names: Collection[str]) -> list[Variable]:
    """The results of these operations on the time."""
    return [
        node.outputs[0]
        for node in toposort(rates)
        if operation(node) in names and scope.time in dict(scope.roots(node.inputs))
    ]


def cycle_checks(scope: Scope, endemic: Endemic | None) -> Iterator[ModelCheck]:
    """Whether each periodic function is as it was a cycle before, at a few times in each period."""
    if endemic and endemic.cycle:
        for wave in _of_time(scope, list(endemic.rates.values()), _PERIODIC):
            if all(s is scope.time or isinstance(m, Parameter) for s, m in scope.roots([wave])):
                times = [scope.time + part * endemic.cycle for part in _PARTS]
                now, then = (
                    pt.stack([substitute([wave], {scope.time: t - back})[0] for t in times])
                    for back in (0, endemic.cycle)
                )
                is_off = abs(now - then) > 0.05 * abs(now).max()
                off = Quantity(scope, is_off.astype("float64").mean(), ())
                yield ModelCheck([off], partial(_judge_cycle, endemic.cycle))


def _judge_cycle(cycle: float, off: np.ndarray) -> str | None:
    if off.mean() < 0.3:
        return None
    return (
        f"The endemic start repeats a cycle of {cycle:g}, but a periodic rate does not. Give "
        "start_endemic() a cycle= after which every rate repeats."
    )


def _series(scope: Scope, rates: list[Variable]) -> list[Knots]:
    return [meaning for _, meaning in scope.roots(rates) if isinstance(meaning, Knots)]


def _is_frequent(scope: Scope, series: Knots) -> bool:
    calendar = scope.calendar
    year = 365.25 * calendar.day if calendar.day else 0
    return bool((np.abs(series.times - calendar.edges[0]) <= year).sum() >= _MANY_A_YEAR)


def unseen_cycle(scope: Scope, endemic: Endemic | None) -> list[str]:
    """A warning if a series that may be seasonal does not reach back over the cycle."""
    calendar = scope.calendar
    if endemic and endemic.cycle:
        first = calendar.edges[0] - endemic.cycle
        for series in _series(scope, list(endemic.rates.values())):
            if _is_frequent(scope, series) and series.times.min() > first + 0.01 * endemic.cycle:
                return [
                    f"The endemic start repeats the cycle from {calendar.date_at(first)}, but a "
                    f"series begins on {calendar.date_at(series.times.min())} and is level before. "
                    "Give it values that far back, such as those of a typical year."
                ]
    return []


def imports_infection(flows: Flows) -> bool:
    infected = Infected(flows)
    arrivals = [
        t
        for t in flows.transfers
        if not t.source and t not in (*infected.infections, *infected.shed)
    ]
    return any(target(transfer) in infected.stores for transfer in arrivals)


def endemic_doubts(
    has_imports: bool, day: float, is_free: np.ndarray, doubts: np.ndarray
) -> list[str]:
    """From the parts of an `EndemicState`. An infection may be meant to arrive later."""
    texts = {
        "There is no endemic state at these values, so the run starts free of infection. Infection "
        "lasts only if R0 is above 1, and births or waning renew the susceptible.": is_free,
        "The endemic state is unstable, so no population would be found in it: the run will swing "
        "away from it. Start the run some decades earlier instead.": doubts[0],
        "The endemic state lacks an infection that could spread, because nobody has it in the "
        "initial sizes. If it should be there, give its strain or stratum a few infected people.": (
            doubts[1] and not has_imports
        ),
        "There are many endemic states, and the run starts from an arbitrary one. Strains that "
        "spread equally well can coexist in any shares. Give them different rates, or start the "
        "run earlier without start_endemic().": doubts[2],
        f"A rate is over {_FASTEST:,.0f} a day, beside which the search for the endemic state "
        "cannot "
        "see slow ones. Merge the compartments that it joins.": doubts[3] * day > 10 * _FASTEST,
    }
    return [text * bool(is_so) for text, is_so in texts.items()]
