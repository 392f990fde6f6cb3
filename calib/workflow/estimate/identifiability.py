"""What profiles show that the data cannot tell: a parameter, a combination, or one side."""

from collections.abc import Mapping, Sequence

import numpy as np

from calib.errors import listing
from calib.workflow.estimate.optima import LEVEL
from calib.workflow.estimate.profile import Profile
from calib.workflow.estimate.surface import Surface

NOT_IDENTIFIED, ON_A_BOUND, OPEN = "not identified", "on a bound", "weakly identified"
_PLATEAU = 0.12  # Of an interval. At a usual top, 5% of it lies within `LEVEL`.


def _level(profile: Profile, within: float = LEVEL) -> np.ndarray:
    """The points on either side of the best, as far as they fit as well."""
    is_lower, best = profile.heights < profile.heights.max() - within, profile.heights.argmax()
    return np.flatnonzero((is_lower.cumsum() == is_lower[: best + 1].sum()) & ~is_lower)


def status_of(profile: Profile) -> str:
    level, (low, high) = _level(profile), profile.ends
    plateau = profile.values[level[[0, -1]]]
    with np.errstate(all="ignore"):
        # An interval that has no end is measured by its reciprocal.
        scale = np.reciprocal if np.isinf(high) and low > 0 else np.asarray
        share = np.ptp(scale(plateau)) / np.ptp(scale(np.array([low, high])))
    is_wide = np.isinf(high - low) and not low > 0 and level[0] > 0 and level[-1] - level[0] > 2
    if level.size == profile.values.size or share > _PLATEAU or is_wide:
        return NOT_IDENTIFIED
    at_ends = (level[0] == 0, level[-1] == profile.values.size - 1)
    if any(
        is_open and is_there for is_open, is_there in zip(profile.are_open, at_ends, strict=True)
    ):
        return ON_A_BOUND
    return OPEN if any(profile.are_open) else ""


def findings(
    surface: Surface, profiles: Mapping[str, Profile], parameters: Sequence[str]
) -> list[str]:
    statuses = {name: status_of(profile) for name, profile in profiles.items()}
    found, groups = [], list[set[str]]()
    for name in (name for name in parameters if statuses.get(name) == NOT_IDENTIFIED):
        group = {name, *partners(surface, profiles[name], parameters)}
        groups = [old for old in groups if not old & group] + [
            group.union(*(g for g in groups if g & group))
        ]
    for group in groups:
        names = [name for name in parameters if name in group]
        ridge = next(profiles[name] for name in names if statuses.get(name) == NOT_IDENTIFIED)
        what = _combination(surface, ridge, names)
        found.append(
            f"The data cannot identify {listing(names)}{what}. Other values fit as well, so do not "
            f"report {'these' if names[1:] else 'this'}, or outputs that rest on "
            f"{'them. Fix one' if names[1:] else 'it. Fix it'}, or add data."
        )
    for name, status in statuses.items():
        profile = profiles[name]
        if status == NOT_IDENTIFIED and name not in parameters:
            found.append(f"The data cannot identify {name!r}: other values fit as well.")
        elif status == ON_A_BOUND:
            side = int(not (profile.are_open[0] and _level(profile)[0] == 0))
            found.append(
                f"The estimate of {name!r} lies on its {('lower', 'upper')[side]} bound, "
                f"{profile.ends[side]:.4g}. Intervals and AIC are then only rough. Widen its "
                "prior's support, unless values beyond are impossible."
            )
        elif status == OPEN:
            ends = [
                f"{end:.4g}"
                for end, is_open in zip(profile.ends, profile.are_open, strict=True)
                if is_open
            ]
            found.append(
                f"The data identify {name!r} only weakly: its 95% interval reaches as far as it "
                f"can go, to {' and to '.join(ends)}."
            )
    return found


def _along_the_ridge(surface: Surface, profile: Profile, name: str) -> np.ndarray:
    return np.array(
        [
            surface.values(x)[surface.names.index(name)]
            for x in profile.xs[_level(profile, LEVEL / 50)]
        ]
    )


def partners(surface: Surface, profile: Profile, parameters: Sequence[str]) -> list[str]:
    """Those that change along a ridge, to keep the fit as it is."""
    if status_of(profile) != NOT_IDENTIFIED:
        return []
    along = {name: _along_the_ridge(surface, profile, name) for name in parameters}
    return [name for name, values in along.items() if np.ptp(values) > 0.02 * np.abs(values).max()]


def _combination(surface: Surface, profile: Profile, names: Sequence[str]) -> str:
    if len(names) == 1:
        return ""
    if len(names) == 2:
        a, b = (_along_the_ridge(surface, profile, name) for name in names)
        with np.errstate(all="ignore"):
            tried = {"product": a * b, "ratio": a / b, "sum": a + b, "difference": a - b}
        for word, values in tried.items():
            if np.ptp(values) < 0.01 * min(
                np.abs(values).max(), np.ptp(a) if word in ("sum", "difference") else np.inf
            ):
                return f" separately, but only their {word}, {np.median(values):.4g}"
    return " separately, but only a combination of them"
