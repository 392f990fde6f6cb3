"""With a lag, the epidemic is read on earlier dates, and reporting effects on their own."""

from dataclasses import replace

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from calib.compiler.graphs import substitute
from calib.model.symbols.inputs import Drawn
from calib.model.symbols.operations import operation
from calib.model.symbols.scope import Daily, Deferred, Moving, Reported, Scope


def _parts(scope: Scope, tensor: Variable) -> set[Variable]:
    """Every expression that goes into this one, through daily values too."""
    sources = [m.source for _, m in scope.symbols_in([tensor]) if isinstance(m, Daily)]
    return set(ancestors([tensor, *sources]))


def is_of_time_alone(scope: Scope, tensor: Variable) -> bool:
    """Whether nothing of the epidemic goes into an expression."""
    return scope.flows.isdisjoint(_parts(scope, tensor)) and not any(
        meaning.varies if isinstance(meaning, Deferred) else isinstance(meaning, Moving | Drawn)
        for symbol, meaning in scope.symbols_in([tensor])
        if symbol is not scope.time
    )


def is_of_reports(scope: Scope, argument: Variable, output: Variable) -> bool:
    """Whether a target's argument goes by the calendar, and follows neither the epidemic nor the
    target's output, which may be a curve with no epidemic behind it."""
    return is_of_time_alone(scope, argument) and output not in _parts(scope, argument)


def read_later(scope: Scope, tensor: Variable, lag: float, *, whole: bool = False) -> Variable:
    """With each `Reported` part read ``lag`` days later; or, if it is ``whole``, all of it."""
    if not (lag and scope.varies(tensor)):
        return tensor
    if whole:
        return _reported(scope, tensor, lag)
    later = {}
    for symbol, meaning in scope.roots([tensor]):
        if isinstance(meaning, Reported):
            later[symbol] = _reported(scope, meaning.source, lag)
        elif isinstance(meaning, Daily) and _has_reported(scope, meaning.source):
            if (symbol, lag) not in scope.reported:
                scope.reported[symbol, lag] = new = symbol.type()
                scope.meanings[new] = replace(
                    meaning, source=read_later(scope, meaning.source, lag)
                )
                if meaning in scope.kernels:
                    scope.kernels[scope.meanings[new]] = scope.kernels[meaning]
            later[symbol] = scope.reported[symbol, lag]
    return substitute([tensor], later)[0]


def _reported(scope: Scope, tensor: Variable, lag: float) -> Variable:
    if (tensor, lag) not in scope.reported:
        scope.reported[tensor, lag] = symbol = tensor.type()
        scope.meanings[symbol] = Reported(tensor, lag)
    return scope.reported[tensor, lag]


def _has_reported(scope: Scope, tensor: Variable) -> bool:
    return any(isinstance(meaning, Reported) for _, meaning in scope.symbols_in([tensor]))


def has_weekly_cycle(scope: Scope, tensor: Variable) -> bool:
    """Whether time modulo something is applied to a count, other than `by_report_date`."""
    return any(
        operation(node) == "mod" and scope.time in dict(scope.roots(node.inputs))
        for node in toposort([tensor], blockers=scope.flows)
    )
