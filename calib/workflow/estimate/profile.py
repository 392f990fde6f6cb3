"""Profile likelihoods: the best fit at each value of one quantity, and the interval that gives.

The quantity is pulled towards a value by a quadratic penalty. Wherever it then ends, no point with
that value fits better, so each result lies exactly on the profile. That serves an output such as
R0 as it does a parameter.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from calib.parallel.executor import Broadcast
from calib.workflow.estimate.optima import FINE, LEVEL
from calib.workflow.estimate.surface import Summit, Surface, differences

CUTOFF = float(chi2.ppf(0.95, 1) / 2)
_SLACK = 0.1  # The penalty's width, as a share of a step.
_MOST_STEPS, _FURTHEST = 80, 20.0


class Profile(NamedTuple):
    """Its points in order of the quantity's value. An end is open if the data do not set it."""

    xs: np.ndarray
    values: np.ndarray
    heights: np.ndarray
    ends: tuple[float, float]
    are_open: tuple[bool, bool]


class Measure:
    """One of a surface's ``names``, on a scale that suits steps: its coordinate, if it has one."""

    def __init__(self, surface: Surface, index: int, x: np.ndarray) -> None:
        self.surface, self.index = surface, index
        base = surface.centre + 0.37 * surface.is_free
        moves = differences(self.value, base, surface.is_free)
        is_own = index < x.size and surface.names[index].partition("[")[0] == surface.owners[index]
        is_own = is_own and np.flatnonzero(moves).tolist() == [index]
        self.sign = np.sign(moves[index]) if is_own else 0.0
        tried = [self.value(surface.centre + shift) for shift in (-3, 0, 3)]
        self.is_logged = not is_own and min(*tried, self.value(x)) > 0
        self.scale = (
            surface.scales(x)[index] if is_own else 1 if self.is_logged else abs(self.value(x)) or 1
        )
        self.is_plain = surface.is_plain[index] if is_own else not self.is_logged

    def value(self, x: np.ndarray) -> float:
        return float(self.surface.values(x)[self.index])

    def __call__(self, x: np.ndarray) -> float:
        if self.sign:
            return float(self.sign * x[self.index])
        with np.errstate(all="ignore"):
            return float(np.log(self.value(x)) if self.is_logged else self.value(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if self.sign:
            return np.asarray(self.sign * (np.arange(x.size) == self.index))
        return differences(self, x, self.surface.is_free)

    def spread(self, top: Summit) -> float:
        """Its standard error, as far as that is measured, in units of a large change."""
        slope = self.gradient(top.x)
        return float(np.sqrt(abs(slope @ top.inverse @ slope)) / self.scale)

    def is_far_out(self, x: np.ndarray, side: int) -> bool:
        return not self.is_plain and side * (self(x) - self(self.surface.centre)) > _FURTHEST / 2

    def limit(self, x: np.ndarray, side: int, gone: float) -> float:
        """What it tends to, if a walk that has ``gone`` so far ends at the edge of the support."""
        surface, i = self.surface, self.index
        is_at_the_box = self.sign and not surface.low[i] + 0.1 < x[i] < surface.high[i] - 0.1
        if self.sign and not self.is_plain and (is_at_the_box or gone == np.inf):
            with np.errstate(all="ignore"):
                value = self.value(np.where(np.arange(x.size) == i, side * self.sign * 700, x))
            return float(side * np.inf if abs(value) > 1e200 else value * (abs(value) > 1e-200))
        if gone > (1e3 * self.scale if self.is_plain else _FURTHEST / 2) and (
            self.is_plain or self.is_logged
        ):
            return 0.0 if self.is_logged and side < 0 else side * np.inf
        return self.value(x)

    def pulled(
        self, starts: list[np.ndarray], inverse: np.ndarray, to: float, width: float
    ) -> Summit:
        """From the best of the starts. Its height is without the penalty."""
        surface = self.surface

        def slope(x: np.ndarray) -> tuple[float, np.ndarray]:
            (height, gradient), gap = surface.slope(x), (self(x) - to) / width
            if not np.isfinite(height + gap):
                return -np.inf, 0 * x
            return height - gap**2 / 2, gradient - gap / width * self.gradient(x)

        x = max((x.clip(surface.low, surface.high) for x in starts), key=lambda x: slope(x)[0])
        along = inverse @ self.gradient(x)
        held = inverse - np.outer(along, along) / (width**2 + along @ self.gradient(x))
        found = surface.climbed(slope, x, held, 10 * FINE)
        return Summit(found.x, surface.height(found.x), inverse)


def profile_of(
    index: int, surface: Broadcast[Surface], tops: list[Summit], others: np.ndarray
) -> Profile:
    """``tops`` are the optima, best first. Each end is tried again from the ``others``, in case a
    better fit lies on another branch."""
    measure, best = Measure(surface.value, index, tops[0].x), tops[0].height
    near = [top for top in tops if top.height > best - CUTOFF]
    points, ends = list(near), []
    for side in (-1, 1):
        *inner, start = sorted(near, key=lambda top: side * measure(top.x))
        points += [
            point for top in inner[:3] for point in _walk(measure, top, side, best - CUTOFF)[0]
        ]
        for _ in range(4):
            walked, end = _walk(measure, start, side, best - CUTOFF)
            points += walked
            if end is not None:
                break
            to, width = (
                measure(walked[-1].x),
                _SLACK * max(abs(measure(walked[-1].x) - measure(start.x)), 1e-9) / 4,
            )
            inverse = np.diag(1.0 * surface.value.is_free)
            tries = [
                measure.pulled([x], inverse, to, width)
                for x in (*(t.x for t in tops[1:6]), *others)
            ]
            beyond = [t for t in tries if side * (measure(t.x) - to) > -width / 4]
            if (
                not beyond
                or (start := max(beyond, key=lambda top: top.height)).height < best - CUTOFF + 0.1
            ):
                break
            points.append(start := surface.value.curved(start))
        ends.append((measure.value(walked[-1].x) if end is None else end, end is not None))
    points.sort(key=lambda top: measure(top.x))
    xs, heights = np.array([top.x for top in points]), np.array([top.height for top in points])
    (low, is_open_below), (high, is_open_above) = ends
    return Profile(
        xs,
        np.array([measure.value(x) for x in xs]),
        heights,
        (low, high),
        (is_open_below, is_open_above),
    )


def _walk(
    measure: Measure, start: Summit, side: int, least: float
) -> tuple[list[Summit], float | None]:
    """Points whose last has the ``least`` height; or else the limit that the walk runs into."""
    points, origin, shortened = [start], measure(start.x), 0
    step = max(0.4 * min(measure.spread(start), 1), 1e-9) * measure.scale
    slope = measure.gradient(start.x)
    course = start.inverse @ slope / (slope @ start.inverse @ slope + 1e-300)
    for _ in range(_MOST_STEPS):
        last, here = points[-1], measure(points[-1].x)
        guesses = [last.x, last.x + side * step * course]
        new = measure.pulled(guesses, start.inverse, here + side * step, _SLACK * step)
        moved, gone = side * (measure(new.x) - here), abs(here - origin)
        if (
            last.height > start.height - 2 * LEVEL
            and new.height < start.height - 0.3
            and shortened < 8
        ):
            step, shortened = step / 3, shortened + 1  # To find where a plateau ends.
            continue
        if new.height < least:
            return [*points, new, _crossing(measure, last, new, least)], None
        if moved < 1e-3 * step or gone > (
            1e6 * measure.scale if measure.is_plain else 2 * _FURTHEST
        ):
            break
        points.append(new)
        if new.height > start.height - LEVEL and gone > 3 and measure.is_far_out(new.x, side):
            return points, measure.limit(new.x, side, np.inf)  # Before another reaches its box.
        course, fall = (new.x - last.x) / (side * moved), abs(last.height - new.height)
        step = max(moved, step / 4) * (2 if fall < 0.1 else 1 if fall < 0.6 else 0.6)
        step = step if measure.is_plain else min(step, 3.0)
    return points, measure.limit(points[-1].x, side, abs(measure(points[-1].x) - origin))


def _crossing(measure: Measure, inside: Summit, outside: Summit, least: float) -> Summit:
    """By false position on the root of the drop, which is close to a straight line."""
    width = _SLACK * abs(measure(outside.x) - measure(inside.x))
    found, offset = inside, 0.0
    for attempt in range(40):
        a, b = (np.sqrt(max(least + CUTOFF - top.height, 0)) for top in (inside, outside))
        share = (np.sqrt(CUTOFF) - a) / (b - a) if attempt % 4 < 3 and np.isfinite(b) else 0.5
        to = measure(inside.x) + share * (measure(outside.x) - measure(inside.x))
        guess = inside.x + share * (outside.x - inside.x)
        found = measure.pulled([inside.x, guess], inside.inverse, to + offset, width)
        offset += to - measure(found.x)  # The likelihood pulls back against the penalty.
        if abs(found.height - least) < LEVEL / 50:
            break
        if found.height < least:
            outside = found
        elif abs(measure(found.x) - measure(outside.x)) < abs(
            measure(inside.x) - measure(outside.x)
        ):
            inside = found
    return found
