"""The No-U-Turn sampler's trajectories, as machine code.

This is the multinomial form (Betancourt 2017, after Hoffman and Gelman 2014) with a unit metric,
since the coordinates carry the scales. Subtrees wait on a stack until they are joined.
"""

import ctypes
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from calib.compiler.routine import Native, Routine, call_cell, compiled, copy, invoke
from calib.inference.mcmc.walker import Walker

_MOST_ERROR = 1000.0  # In energy. Beyond it a trajectory has diverged.
_MOST_VISITS = 1024
_FIRST, _LAST, _SUM = range(3)  # A subtree's momenta.
_WEIGHT, _ENERGY = range(2)  # The logarithm of its states' total weight; its chosen one's energy.
_STEP, _DIVERGING, _CHOSEN_ENERGY, _ACCEPTANCE, _LEAPS, _DEPTH, _TOO_DEEP = range(7)
_STATISTICS = {
    "diverging": bool,
    "energy": float,
    "acceptance_rate": float,
    "n_steps": float,
    "tree_depth": int,
    "reached_max_treedepth": bool,
}


class _Trees(NamedTuple):
    """The first is the whole trajectory, and the rest are the stack."""

    chosen: np.ndarray
    momenta: np.ndarray
    numbers: np.ndarray


@intrinsic
def _uniform(context: Any, generator: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_cell(target, builder, signature.args[0], values[0], ir.DoubleType())

    return numba.float64(generator), generate


@compiled
def _energy(row: Any, momentum: Any) -> float:
    size, squares = momentum.size, 0.0
    for i in range(size):
        squares += momentum[i] ** 2
    return 0.5 * squares - row[2 * size] - row[2 * size + 1]


@compiled
def _turns(start: Any, end: Any, some: Any, more: Any) -> bool:
    """Whether a stretch, whose momenta add up to ``some + more``, is closing at either end."""
    at_start = at_end = 0.0
    for i in range(start.size):
        at_start += start[i] * (some[i] + more[i])
        at_end += end[i] * (some[i] + more[i])
    return not (at_start > 0 and at_end > 0)


@compiled
def _join(trees: _Trees, old: int, uniform: float) -> bool:
    """Adds the next tree to this one, which it follows in time. Says if they make a U-turn."""
    chosen, momenta, numbers = trees
    a, b, new = momenta[old], momenta[old + 1], old + 1
    first, second = numbers[old, _WEIGHT], numbers[new, _WEIGHT]
    both = max(first, second) + np.log1p(np.exp(-abs(first - second)))
    # The whole trajectory favours its new half, which moves the chain further.
    if uniform < np.exp(second - (both if old else first)):
        copy(chosen[new], chosen[old])
        numbers[old, _ENERGY] = numbers[new, _ENERGY]
    numbers[old, _WEIGHT] = both
    turned = (
        _turns(a[_FIRST], b[_LAST], a[_SUM], b[_SUM])
        or _turns(a[_FIRST], b[_FIRST], a[_SUM], b[_FIRST])
        or _turns(a[_LAST], b[_LAST], a[_LAST], b[_SUM])
    )
    for i in range(a.shape[1]):
        a[_LAST, i] = b[_LAST, i]
        a[_SUM, i] += b[_SUM, i]
    return turned


@compiled
def _leaf(trees: _Trees, at: int, row: Any, momentum: Any, energy: float, start: float) -> None:
    copy(row, trees.chosen[at])
    for which in range(3):
        copy(momentum, trees.momenta[at, which])
    trees.numbers[at, _WEIGHT], trees.numbers[at, _ENERGY] = start - energy, energy


@Routine
def _trajectories(
    evaluate: Native,
    row: Any,
    generator: Native,
    count: int,
    trees: _Trees,
    ends: Any,
    momentum: Any,
    visits: Any,
    found: Any,
) -> int:
    """Moves ``row`` by ``count`` trajectories. ``found`` gives the step, and describes the last."""
    size, whole = momentum.size, trees.momenta[0]
    for _ in range(count):
        for i in range(size):  # Box and Muller's normal draws.
            radius = np.sqrt(-2 * np.log1p(-_uniform(generator)))
            momentum[i] = radius * np.cos(2 * np.pi * _uniform(generator))
        start = _energy(row, momentum)
        _leaf(trees, 0, row, momentum, start, start)
        copy(row, ends[0])
        copy(row, ends[1])
        side = leaps = depth = 0
        accepted, stopped, diverged = 0.0, False, False
        while not stopped and depth < len(trees.chosen) - 2:
            if _uniform(generator) < 0.5:  # The last momentum is that of the end that grows.
                side = 1 - side
                for i in range(size):
                    whole[_FIRST, i], whole[_LAST, i] = whole[_LAST, i], whole[_FIRST, i]
            step, top = found[_STEP] * (1 - 2 * side), 0
            copy(ends[side], row)
            copy(whole[_LAST], momentum)
            for leap in range(1 << depth):
                for i in range(size):
                    momentum[i] += 0.5 * step * row[size + i]
                    row[i] += step * momentum[i]
                if invoke(evaluate):
                    return 1
                for i in range(size):
                    momentum[i] += 0.5 * step * row[size + i]
                if leaps < len(visits):
                    copy(row, visits[leaps])
                leaps, top, energy = leaps + 1, top + 1, _energy(row, momentum)
                stopped = diverged = not energy - start < _MOST_ERROR
                if not diverged:
                    accepted += np.exp(min(0.0, start - energy))
                    _leaf(trees, top, row, momentum, energy, start)
                pairs = leap
                while pairs & 1 and not stopped:
                    top, pairs = top - 1, pairs >> 1
                    stopped = _join(trees, top, _uniform(generator))
                if stopped:
                    break
            depth += 1
            if not stopped:
                copy(row, ends[side])
                stopped = _join(trees, 0, _uniform(generator))
        copy(trees.chosen[0], row)
        found[_DIVERGING], found[_CHOSEN_ENERGY] = diverged, trees.numbers[0, _ENERGY]
        found[_ACCEPTANCE], found[_LEAPS] = accepted / leaps, leaps
        found[_DEPTH], found[_TOO_DEEP] = depth, not stopped
    return 0


class Trajectories:
    """Each call moves the walker by ``count`` trajectories, which is reversible like one."""

    def __init__(
        self,
        walker: Walker,
        rng: np.random.Generator,
        max_treedepth: int,
        count: int = 1,
        *,
        keep_visits: bool = False,
    ) -> None:
        width = walker.row.size
        depth = min(max_treedepth, 40)  # No trajectory could be waited for beyond that.
        trees = [np.zeros((depth + 2, *s)) for s in ((width,), (3, walker.size), (2,))]
        self._visits = np.zeros((keep_visits * min(2**depth, _MOST_VISITS), width))
        self._found = np.zeros(1 + len(_STATISTICS))
        access = rng.bit_generator.ctypes
        code = ctypes.cast(access.next_double, ctypes.c_void_p).value or 0
        self._run = _trajectories.bind(
            walker.evaluate,
            walker.row,
            Native(code, access.state_address, rng),
            count,
            _Trees(*trees),
            np.zeros((2, width)),
            np.zeros(walker.size),
            self._visits,
            self._found,
        )

    def __call__(self, step_size: float) -> dict[str, Any]:
        """The statistics of the last trajectory."""
        self._found[_STEP] = step_size
        self._run()
        pairs = zip(_STATISTICS.items(), self._found[1:].tolist(), strict=True)
        return {name: kind(value) for (name, kind), value in pairs}

    @property
    def visits(self) -> np.ndarray:
        """The rows at which the last trajectory evaluated the density."""
        return self._visits[: int(self._found[_LEAPS])]
