"""Immunity that wanes down a ladder of antibody titres (Khoury et al. 2021; Lustig et al. 2022)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
import xarray as xr

from calib.errors import ModelError, unknown
from calib.model.language.quantity import Quantity
from calib.model.model import Model


@dataclass(frozen=True)
class Protection:
    """Protection against one outcome, as a logistic function of the titre's logarithm.

    Parameters
    ----------
    half
        The titre that gives 50% protection.
    slope
        The rise in the log odds when the titre rises tenfold.
    floor
        The least protection of anyone with a titre, as from lasting cellular immunity.

    In a model, each may be a parameter.
    """

    half: Any
    slope: Any
    floor: Any = 0

    def __post_init__(self) -> None:
        positive = [x > 0 for x in (self.half, self.slope) if not isinstance(x, Quantity)]
        if not all(positive) or not (isinstance(self.floor, Quantity) or 0 <= self.floor <= 1):
            raise ModelError(
                f"{self} needs positive values for half and slope, and a floor from 0 to 1."
            )

    def __call__(self, titre: Any) -> Any:
        return np.maximum(1 / (1 + np.exp(-self.slope * np.log10(titre / self.half))), self.floor)


class ImmunityLadder:
    """Levels of immunity, for one dimension of a model.

    Each source of immunity has a run of levels. People start at its top, and step down as they
    wane, until the last. Declare the dimension as ``Model(..., immunity=ladder.levels)``.

    Parameters
    ----------
    titres
        Each source's titre when fresh, such as ``{"vaccine": 0.4, "infection": 35}``.
    rungs
        How many levels each source has.
    fold
        The titre is divided by this with each step down.
    unprotected
        Levels with no immunity, which come first.
    dim
        The dimension's name.
    """

    def __init__(
        self,
        titres: Mapping[str, float],
        *,
        rungs: int,
        fold: float,
        unprotected: Sequence[str] = ("none",),
        dim: str = "immunity",
    ) -> None:
        if not titres or not all(isinstance(t, Real) and float(t) > 0 for t in titres.values()):
            raise ModelError(
                f"The ladder's titres are {titres}. Give positive numbers, not logarithms. To fit "
                "one, pass a parameter in `scale` to protection()."
            )
        if not isinstance(rungs, int) or rungs < 2 or not fold > 1:
            raise ModelError(
                f"The ladder has {rungs} rungs and a fold of {fold}. Give a whole number from 2 "
                "up, and a fold above 1."
            )
        self.titres, self.rungs, self.fold, self.dim = dict(titres), rungs, fold, dim
        self.unprotected = [unprotected] if isinstance(unprotected, str) else list(unprotected)
        self.levels = [level for group in self.groups for level in self.levels_of(group)]
        if len(set(self.levels)) < len(self.levels):
            raise ModelError(f"The ladder's levels need distinct names, but are {self.levels}.")

    @property
    def groups(self) -> list[str]:
        """The unprotected levels, then the sources."""
        return [*self.unprotected, *self.titres]

    def levels_of(self, group: str) -> list[str]:
        """A source's levels from fresh to waned, such as "vaccine 1", "vaccine 2" and so on."""
        if group not in self.groups:
            raise ModelError(unknown("source of immunity", group, self.groups))
        if group in self.unprotected:
            return [group]
        return [f"{group} {rung + 1}" for rung in range(self.rungs)]

    @property
    def membership(self) -> pd.DataFrame:
        """1 where a level (row) belongs to a group (column), and 0 elsewhere."""
        columns = {group: np.isin(self.levels, self.levels_of(group)) for group in self.groups}
        return pd.DataFrame(columns, self.levels, dtype=float)

    def to_top(self, group: str, target: str | None = None) -> dict[str, str]:
        """Moves from all of a group's levels to the top of ``target``, or else to their own."""
        return dict.fromkeys(self.levels_of(group), self.levels_of(target or group)[0])

    def protection(
        self, m: Model, against: Protection, scale: Mapping[str, Any] | None = None
    ) -> Quantity:
        """Each level's protection. ``scale`` multiplies some sources' titres, and may be fitted."""
        factors = self._by_source(scale or {}, 1)
        by_level: list[Any] = [0] * len(self.unprotected)
        for source, factor in factors.items():
            by_level += [against(factor * titre) for titre in self._titres_of(source)]
        return m.array(dict(zip(self.levels, by_level, strict=True)), self.dim)

    def wane(self, m: Model, compartment: Any, rate: Any) -> None:
        """Step people down at ``rate`` a day: one for all, or a dict with one for each source."""
        given = rate if isinstance(rate, Mapping) else dict.fromkeys(self.titres, rate)
        for source, speed in self._by_source(given, None).items():
            if speed is None:
                raise ModelError(f"No rate of waning for {source!r}. Give 0 if it does not wane.")
            levels = self.levels_of(source)
            m.move(compartment, self.dim, dict(pairwise(levels)), rate=speed)

    def entry(self, source: str, titre: float | None = None) -> pd.Series:
        """The share of people to put in each level, so that they enter a source at ``titre``.

        They are spread as a fresh cohort would be, once its geometric mean titre had fallen that
        far. So weaker immunity needs no levels of its own.
        """
        shares = self._cohort(self._steps_to(source, titre))
        return pd.Series(shares, self.levels_of(source)).reindex(self.levels, fill_value=0.0)

    def transitions(self, entries: Mapping[str, pd.Series]) -> pd.DataFrame:
        """A matrix for ``Model.flow(to=...)``, such as for recovery, from each group's `entry`."""
        rows = {level: row for group, row in entries.items() for level in self.levels_of(group)}
        missing = [group for group in self.groups if group not in entries]
        if missing:
            raise ModelError(f"Say where people from {missing[0]!r} go, as for every group.")
        return pd.DataFrame(rows).T.loc[self.levels]

    def curve(
        self,
        source: str,
        against: Protection,
        rate: Any,
        *,
        days: int = 365,
        titre: float | None = None,
        scale: float = 1,
        escape: float = 0,
    ) -> xr.DataArray:
        """A cohort's mean protection on each ``day`` since it entered a source at ``titre``.

        ``rate`` is that of waning. A vector of them, as from a fit, adds the dimension ``draw``.
        ``scale`` multiplies the titres, and ``escape`` is the steps of `VariantEscape.waning`.
        """
        rates = np.asarray(rate, dtype=float)
        if not ((rates >= 0).all() and escape >= 0 and scale > 0):
            raise ModelError("A curve needs a rate and an escape of zero or more, and scale > 0.")
        day = np.arange(days + 1)
        steps = self._steps_to(source, titre) + escape + np.outer(rates, day)
        values = self._cohort(steps) @ against(scale * self._titres_of(source))
        curves = xr.DataArray(values, {"day": day}, ("draw", "day"), "protection")
        return curves if rates.ndim else curves.isel(draw=0)

    def _by_source(self, given: Mapping[str, Any], default: Any) -> dict[str, Any]:
        for source in given:
            self._titres_of(source)
        return {source: given.get(source, default) for source in self.titres}

    def _titres_of(self, source: str) -> np.ndarray:
        if source not in self.titres:
            raise ModelError(unknown("source of immunity", source, self.titres))
        return self.titres[source] / float(self.fold) ** np.arange(self.rungs)

    def _cohort(self, steps: Any) -> np.ndarray:
        """Shares on each rung, along a new last axis, after a Poisson number of steps down."""
        mean, last = np.asarray(steps, dtype=float)[..., None], self.rungs - 1
        above = scipy.stats.poisson.pmf(np.arange(last), mean)
        return np.concatenate([above, scipy.stats.poisson.sf(last - 1, mean)], axis=-1)

    def _steps_to(self, source: str, titre: float | None) -> float:
        titres = self._titres_of(source)
        if titre is None or titre == titres[0]:
            return 0.0
        if not titres[-1] < titre < titres[0]:
            raise ModelError(
                f"Nobody can enter {source!r} at a titre of {titre}. Give one above "
                f"{titres[-1]:g}, up to {titres[0]:g}."
            )
        return scipy.optimize.brentq(
            lambda steps: self._cohort(steps) @ np.log(titres / titre), 0, 100 + 10 * self.rungs
        )
