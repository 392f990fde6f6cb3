"""Whether a quantity is a count of events, a level or a ratio, worked out from its formula.

Days of a count add up, and those of a level or a ratio do not.
"""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort

from calib.compiler.graphs import substitute
from calib.model.symbols import filters
from calib.model.symbols.inputs import Drawn, Knots
from calib.model.symbols.operations import KEEPS_VALUES, STACKS, constant, operation, stacked
from calib.model.symbols.scope import (
    Daily,
    DayEnd,
    DayTotal,
    Deferred,
    Input,
    Moving,
    Parameter,
    Scope,
)


class Kind(Enum):
    CONSTANT = auto()  # Numbers and parameters.
    FACTOR = auto()  # A function of time that has no unit, such as a step.
    SERIES = auto()  # Dated data, in a unit that calib is not told.
    COUNT = auto()  # Events a day, or a multiple of them.
    OFFSET_COUNT = auto()  # A count with a background, a floor or a cap.
    TOTAL = auto()  # A level made of earlier events, and so zero before the run.
    LEVEL = auto()
    RATIO = auto()
    SCALED = auto()  # A function of levels. 0.2 * I may be a level, or recoveries a day.
    INVERSE = auto()  # Something per person or per test.
    UNKNOWN = auto()  # Made from events, or from the change in a level, in some other way.

    @property
    def word(self) -> str:
        if self in (Kind.CONSTANT, Kind.RATIO):
            return self.name.lower()
        return "count" if self in COUNTS else "level" if self in _LEVELS else "unknown"


COUNTS = {Kind.COUNT, Kind.OFFSET_COUNT}
OF_EVENTS = {*COUNTS, Kind.UNKNOWN}
_LEVELS = {Kind.LEVEL, Kind.TOTAL}
_NEUTRAL = (Kind.CONSTANT, Kind.FACTOR, Kind.SERIES)
_TESTS = {"lt", "le", "gt", "ge", "eq", "neq", "and", "or", "isnan", "sign"}
_ROUNDING = {"neg", "abs", "floor", "ceil", "trunc", "roundhalftoeven", "roundhalfawayfromzero"}


def kind_of(scope: Scope, tensor: Variable) -> Kind:
    return _Kinds(scope).of(tensor)


def may_be_a_level(scope: Scope, tensor: Variable) -> bool:
    """Whether it is a count only if a multiple of a compartment, before ``.daily``, is a rate.

    That is plain enough if a parameter in it is also in a flow, as in ``(sigma * E).daily``.
    """
    kinds = _Kinds(scope)
    return any(
        isinstance(meaning, DayTotal)
        and kinds.of(meaning.source) in (Kind.SCALED, Kind.INVERSE)
        and not _shares_a_rate(scope, meaning.source)
        for _, meaning in scope.symbols_in([tensor])
    )


def looks_like_a_rate(scope: Scope, tensor: Variable) -> bool:
    return kind_of(scope, tensor) == Kind.SCALED and _shares_a_rate(scope, tensor)


def _shares_a_rate(scope: Scope, tensor: Variable) -> bool:
    in_flows = set(graph_inputs(scope.flows))
    return any(
        isinstance(own, Parameter) and own.unit != "share" and symbol in in_flows
        for symbol, own in scope.roots([tensor])
    )


def divides_counts(scope: Scope, tensor: Variable) -> bool:
    kinds = _Kinds(scope)
    return any(
        operation(node) == "truediv" and {kinds.of(operand) for operand in node.inputs} <= COUNTS
        for node in toposort([tensor], blockers=scope.flows)
    )


def before_the_run(scope: Scope, tensor: Variable) -> Variable:
    """An expression as it would be on a day with no event, and so no change in any level."""
    still = {flow: pt.zeros(flow.type.shape) for flow in scope.flows & set(ancestors([tensor]))}
    for symbol, meaning in scope.roots([tensor]):
        if kind_of(scope, symbol) in (Kind.COUNT, Kind.TOTAL):
            still[symbol] = pt.zeros(symbol.type.shape)
        elif isinstance(meaning, DayEnd):
            still[symbol] = meaning.source
    return substitute([tensor], still)[0]


class _Kinds:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.known: dict[Variable, Kind] = dict.fromkeys(scope.flows, Kind.COUNT)

    def of(self, tensor: Variable) -> Kind:
        if tensor not in self.known:
            for node in toposort([tensor], blockers=self.known):
                self.known.update(dict.fromkeys(node.outputs, self._result(node)))
        if tensor not in self.known:
            self.known[tensor] = self._symbol(tensor)
        return self.known[tensor]

    def _symbol(self, symbol: Variable) -> Kind:
        meaning = self.scope.meanings.get(symbol)
        if isinstance(meaning, Daily):
            return self._daily(meaning, self.of(meaning.source))
        if isinstance(meaning, Deferred):
            varying = Kind.LEVEL if meaning.is_population else Kind.RATIO
            return varying if meaning.varies else Kind.CONSTANT
        if isinstance(meaning, Input):
            return {Knots: Kind.SERIES, Drawn: Kind.SCALED}.get(type(meaning), Kind.FACTOR)
        if isinstance(meaning, Moving):
            return Kind.FACTOR if symbol is self.scope.time else Kind.LEVEL
        return Kind.CONSTANT

    def _daily(self, meaning: Daily, source: Kind) -> Kind:
        if isinstance(meaning, DayTotal):  # Whatever may be a rate is taken for one.
            if source in (Kind.RATIO, *OF_EVENTS):
                return source
            return Kind.SCALED if source in _LEVELS else Kind.COUNT
        if isinstance(meaning, filters.Cumulative):
            return Kind.TOTAL
        if isinstance(meaning, filters.Delayed | filters.Spread):
            role = self.scope.kernels[meaning].role
            if role == "stay":
                return Kind.TOTAL
            return Kind.UNKNOWN if role == "other" and source in COUNTS else source
        return source

    def _result(self, node: Apply) -> Kind:
        name, operands = operation(node), node.inputs
        kinds = [self.of(operand) for operand in operands]
        if name in ("Shape", "Shape_i") or set(kinds) <= {Kind.CONSTANT}:
            return Kind.CONSTANT
        if name in KEEPS_VALUES or name in _ROUNDING:
            return kinds[0]
        if name in _TESTS:
            return Kind.FACTOR if set(kinds) <= set(_NEUTRAL) else Kind.RATIO
        if name == "sub" and self._is_a_change(*operands):
            return Kind.UNKNOWN
        if name in ("add", "sub", "maximum", "minimum", "clip"):
            return self._alike(operands)
        if name in ("switch", "second"):
            return self._alike(operands[1:], least=Kind.FACTOR)
        if name in STACKS:
            return self._alike(stacked(node))
        if name in ("mul", "Dot"):
            return self._product(operands)
        if name == "truediv":
            return self._quotient(*operands)
        return self._function(name, operands, kinds)

    def _alike(self, operands: Sequence[Variable], least: Kind = Kind.CONSTANT) -> Kind:
        """Of things that are added or chosen among, and so have one unit."""
        kinds = {self.of(operand) for operand in operands if not _is_nothing(operand)}
        own = kinds.difference(_NEUTRAL)
        if not own:
            return max(kinds | {least}, key=_NEUTRAL.index)
        if own <= COUNTS:
            return Kind.COUNT if kinds == {Kind.COUNT} else Kind.OFFSET_COUNT
        if own & OF_EVENTS:
            return Kind.UNKNOWN
        if own <= _LEVELS:
            return Kind.TOTAL if kinds == {Kind.TOTAL} else Kind.LEVEL
        return own.pop() if len(own) == 1 else Kind.SCALED

    def _product(self, factors: Sequence[Variable]) -> Kind:
        kinds = [self.of(factor) for factor in factors]
        own = [kind for kind in kinds if kind not in (*_NEUTRAL, Kind.RATIO)]
        events = [kind for kind in own if kind in OF_EVENTS]
        if events:
            return Kind.UNKNOWN if events[1:] or Kind.INVERSE in own else events[0]
        if not own:
            return Kind.RATIO if Kind.RATIO in kinds else max(kinds, key=_NEUTRAL.index)
        if own == [Kind.LEVEL]:
            others = (f for f, kind in zip(factors, kinds, strict=True) if kind != Kind.LEVEL)
            return Kind.LEVEL if all(map(self._is_a_share, others)) else Kind.SCALED
        return Kind.SCALED if own[1:] else own[0]

    def _quotient(self, top: Variable, bottom: Variable) -> Kind:
        above, below = self.of(top), self.of(bottom)
        if below in (Kind.CONSTANT, Kind.FACTOR, Kind.RATIO):
            return Kind.SCALED if above == Kind.LEVEL else self._product([top, bottom])
        if above in COUNTS and below in COUNTS:
            return Kind.RATIO
        if above in COUNTS and below == Kind.LEVEL and self._is_everyone(bottom):
            return above
        if OF_EVENTS & {above, below}:
            return Kind.UNKNOWN
        if above in _NEUTRAL:
            return Kind.FACTOR if above == below else Kind.INVERSE
        return Kind.RATIO if {above, below} <= _LEVELS else Kind.SCALED

    def _function(self, name: str, operands: Sequence[Variable], kinds: list[Kind]) -> Kind:
        if OF_EVENTS.intersection(kinds):
            return Kind.UNKNOWN
        power = constant(operands[1]) if name == "pow" else None
        is_inverse = name == "reciprocal" or (power is not None and (power < 0).any())
        if is_inverse and kinds[0] not in (Kind.FACTOR, Kind.RATIO):
            return Kind.INVERSE
        own = set(kinds).difference(_NEUTRAL)
        return Kind.FACTOR if not own else Kind.RATIO if own == {Kind.RATIO} else Kind.SCALED

    def _is_a_share(self, factor: Variable) -> bool:
        """Whether it surely picks out some of the people, and is not a rate."""
        if self.of(factor) == Kind.RATIO:
            return True
        if (known := constant(factor)) is not None:
            return bool(np.isin(known, (0, 1)).all())
        while factor.owner and operation(factor.owner) in KEEPS_VALUES:
            factor = factor.owner.inputs[0]
        meaning = self.scope.meanings.get(factor)
        return isinstance(meaning, Parameter) and meaning.unit == "share"

    def _is_everyone(self, people: Variable) -> bool:
        found = dict(self.scope.symbols_in([people]))
        counted = [s for s, m in self.scope.meanings.items() if isinstance(m, Moving) and m.counted]
        return all(state in found for state in counted) or any(
            isinstance(meaning, Deferred) and meaning.is_population for meaning in found.values()
        )

    def _is_a_change(self, now: Variable, then: Variable) -> bool:
        """Whether a level is taken from itself at another time."""
        if {self.of(now), self.of(then)} & {*_NEUTRAL, *COUNTS}:
            return False
        one, other = (dict(self.scope.symbols_in([level])) for level in (now, then))
        timings = [
            {
                (type(meaning), getattr(meaning, "days", None))
                for meaning in found.values()
                if isinstance(meaning, DayEnd | filters.Shifted)
            }
            for found in (one, other)
        ]
        shared = (one[symbol] for symbol in one.keys() & other.keys())
        return timings[0] != timings[1] and any(isinstance(m, Moving | Drawn) for m in shared)


def _is_nothing(operand: Variable) -> bool:
    known = constant(operand)
    return known is not None and not np.nan_to_num(known).any()
