"""Priors as a study file writes them: by an interval, or by a family and its arguments."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from calib.errors import CalibWarning, ModelError, listing, unknown
from calib.studyfile.document import toml_value

_NUMBER = r"([-+]?(?:[\d_]*\.\d+|[\d_]+)(?:e[-+]?\d+)?)(?:\s*(%))?"
_INTERVAL = re.compile(rf"\s*([\d.]+)\s*%\s*between\s+{_NUMBER}\s+and\s+{_NUMBER}\s*", re.I)
_EXAMPLES = '"95% between 2 and 5" or { family = "gamma", mean = 4, sd = 1 }'

# For each family, the sets of arguments that it takes.
_ARGUMENTS: dict[str, list[tuple[str, ...]]] = {
    "normal": [("mean", "sd")],
    "lognormal": [("median", "sigma"), ("mu", "sigma"), ("mean", "sd")],
    "logitnormal": [("mu", "sigma")],
    "halfnormal": [("sigma",)],
    "uniform": [("lower", "upper")],
    "gamma": [("mean", "sd"), ("shape", "rate"), ("shape", "scale")],
    "exponential": [("mean",), ("rate",)],
    "beta": [("mean", "sd"), ("alpha", "beta")],
    "dirichlet": [("concentration",)],
}
# The scale on which a family is normal.
_SCALES = {"normal": np.asarray, "lognormal": np.log, "logitnormal": special.logit}
_ON_UNIT = ("logitnormal", "beta")


@np.errstate(all="ignore")  # What overflows is refused, in `_made`.
def read_prior(written: Any, shape: tuple[int, ...], is_share: bool) -> Any:
    """A PyMC distribution. A list of intervals gives one for each stratum."""
    texts = written if isinstance(written, list) else [written]
    if texts and all(isinstance(text, str) for text in texts):
        low, high, mass = np.array([_interval(text) for text in texts]).T
        return _between(None, low.squeeze(), high.squeeze(), mass.squeeze(), is_share)
    if not isinstance(written, dict):
        raise ModelError(
            f"{toml_value(written)} is not a prior. Write it like {_EXAMPLES}. A known value "
            "belongs under [fixed]."
        )
    given = dict(written)
    family = given.pop("family", None)
    if family is not None:
        family = re.sub(r"[-_ ]", "", str(family).lower())
        if family not in _ARGUMENTS:
            raise ModelError(unknown("family", written["family"], _ARGUMENTS))
    numbers = {key: _numbers(key, value) for key, value in given.items()}
    try:
        whole = np.broadcast_shapes(shape, *(v.shape for k, v in numbers.items() if k != "between"))
    except ValueError:
        whole = None
    if whole is None or (family == "dirichlet" and shape and whole != shape):
        raise ModelError(f"A list must have one number for each stratum: {shape}.")
    limits = (
        {}
        if family == "uniform"
        else {k: numbers.pop(k) for k in ("lower", "upper") if k in numbers}
    )
    if "between" in numbers:
        ends, mass = numbers.pop("between"), numbers.pop("probability", np.array(0.95))
        if numbers or ends.shape != (2,):
            raise ModelError("Write between = [low, high], with at most a probability and limits.")
        family = family or _usual_family(ends[0], mass, is_share)
        prior = _between(family, ends[0], ends[1], mass, is_share)
        if family == "uniform":
            return _truncated(prior, family, limits, tuple(ends)) if limits else prior
    elif family is None:
        raise ModelError(f"The prior has no family. Write it like {_EXAMPLES}.")
    else:
        prior = _of_family(family, numbers, shape)
    support = (-np.inf if family == "normal" else 0, 1 if family in _ON_UNIT else np.inf)
    return _truncated(prior, family, limits, support) if limits else prior


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array("")
    are_numbers = array.dtype.kind in "if" and bool not in map(type, np.array(value, object).flat)
    if not (are_numbers and array.size and np.isfinite(array).all()):
        raise ModelError(f"{key} is {toml_value(value)}. Give a number, or one for each stratum.")
    return array.astype(float)


def _interval(text: str) -> tuple[float, float, float]:
    found = _INTERVAL.fullmatch(text)
    try:
        assert found
        low, high = (float(found[i]) / (100 if found[i + 1] else 1) for i in (2, 4))
        mass = float(found[1]) / 100
    except (AssertionError, ValueError):
        raise ModelError(f"{text!r} is not a prior. Write it like {_EXAMPLES}.") from None
    if found[5] and not found[3] and low:
        doubt = (
            f"In {text!r}, {found[2]} is not read as a percentage. Write % after both ends, or "
            "after neither."
        )
        if low >= high:
            raise ModelError(doubt)
        warnings.warn(doubt, CalibWarning, stacklevel=2)
    return low, high, mass


def _made(kind: Any, *arguments: Any) -> Any:
    """A distribution, unless working out its arguments has overflowed or rounded them to zero."""
    positive = arguments[1:] if kind in (pm.Normal, pm.LogNormal, pm.LogitNormal) else arguments
    if kind is pm.Uniform:
        positive = (arguments[1] - arguments[0],)
    are_finite = all(np.isfinite(x).all() for x in (*arguments, *positive))
    if not (are_finite and all(np.all(x >= np.finfo(float).tiny) for x in positive)):
        raise ModelError("The prior's numbers are too large or too small to work with. Check them.")
    return kind.dist(*arguments)


def _usual_family(low: Any, mass: Any, is_share: bool) -> str:
    if np.all(mass == 1):
        return "uniform"
    return "logitnormal" if is_share else "lognormal" if np.all(low >= 0) else "normal"


def _between(family: str | None, low: Any, high: Any, mass: Any, is_share: bool) -> Any:
    """The member of a family that leaves equal tails outside the interval."""
    if not (np.all(low < high) and np.all((mass > 0) & (mass <= 1))):
        raise ModelError("An interval goes from low to high, and holds between 0 and 100%.")
    if is_share and (np.any(low < 0) or np.any(high > 1)):
        raise ModelError("A share lies between 0 and 1. Write 20% or 0.2.")
    family = family or _usual_family(low, mass, is_share)
    if np.all(mass == 1) and family == "uniform":
        return _made(pm.Uniform, low, high)
    if family not in (*_SCALES, "gamma", "beta") or np.any(mass == 1):
        raise ModelError(
            f"An interval can set {listing([*_SCALES, 'gamma', 'beta'])} with under 100%, or "
            "'uniform' with probability = 1."
        )
    on_unit = family in _ON_UNIT
    if family != "normal" and (np.any(low <= 0) or (on_unit and np.any(high >= 1))):
        raise ModelError(
            f"A {family} prior needs an interval {'inside 0 to 1' if on_unit else 'above 0'}. Move "
            'its end, or write "100% between ..." for a uniform prior.'
        )
    tails = np.array([(1 - mass) / 2, (1 + mass) / 2])
    scale = _SCALES.get(family, special.logit if on_unit else np.log)
    mu, sigma = (
        (scale(low) + scale(high)) / 2,
        (scale(high) - scale(low)) / 2 / stats.norm.ppf(tails[1]),
    )
    if family in _SCALES:
        kinds = {"normal": pm.Normal, "lognormal": pm.LogNormal, "logitnormal": pm.LogitNormal}
        return _made(kinds[family], mu, sigma)

    def solved(below: float, above: float, sigma: float) -> tuple[float, ...]:
        def miss(logs: np.ndarray) -> np.ndarray:
            (a, b), at = np.exp(logs), [below, above]
            ends = stats.beta.ppf(at, a, b) if on_unit else stats.gamma.ppf(at, a) / b
            return (scale(ends) - scale(np.array([low, high]))) / sigma

        guess = np.logaddexp(0, [mu, -mu]) if on_unit else np.array([0, -mu])
        with suppress(ValueError):  # The quantiles are not finite.
            solution = optimize.least_squares(miss, guess - 2 * np.log(sigma))
            if np.abs(solution.fun).max() <= 1e-3 * min(1, (scale(high) - scale(low)) / sigma):
                return tuple(np.exp(solution.x))
        raise ModelError(f"No {family} has that interval. Leave out the family.")

    return _made(pm.Beta if on_unit else pm.Gamma, *np.vectorize(solved, "dd")(*tails, sigma))


def _of_family(family: str, given: dict[str, np.ndarray], shape: tuple[int, ...]) -> Any:
    if not any(set(given) == set(names) for names in _ARGUMENTS[family]):
        takes = "; or ".join(" and ".join(names) for names in _ARGUMENTS[family])
        raise ModelError(f"A {family} prior takes {takes}, but has {listing(given)}.")
    for key, value in given.items():
        any_sign = key in ("mu", "lower", "upper") or (family, key) == ("normal", "mean")
        if not any_sign and (value <= 0).any():
            raise ModelError(f"{key} is {value.min():g}. Give a number above zero.")
    mean, sd = (given.get(key, np.array(np.nan)) for key in ("mean", "sd"))
    match family:
        case "normal":
            return _made(pm.Normal, mean, sd)
        case "lognormal" if "sd" in given:
            variance = np.log1p((sd / mean) ** 2)
            return _made(pm.LogNormal, np.log(mean) - variance / 2, np.sqrt(variance))
        case "lognormal":
            mu = given["mu"] if "mu" in given else np.log(given["median"])
            return pm.LogNormal.dist(mu, given["sigma"])
        case "logitnormal":
            return pm.LogitNormal.dist(**given)
        case "halfnormal":
            return pm.HalfNormal.dist(**given)
        case "uniform":
            return _between(family, given["lower"], given["upper"], np.array(1), False)
        case "gamma" if "sd" in given:
            return _made(pm.Gamma, (mean / sd) ** 2, mean / sd**2)
        case "gamma":
            rate = given["rate"] if "rate" in given else 1 / given["scale"]
            return _made(pm.Gamma, given["shape"], rate)
        case "exponential":
            return _made(pm.Exponential, given.get("rate", 1 / mean))
        case "beta" if "sd" in given:
            total = mean * (1 - mean) / sd**2 - 1
            if np.any(total <= 0):
                raise ModelError("A beta needs a mean below 1, and sd² below mean * (1 - mean).")
            return _made(pm.Beta, mean * total, (1 - mean) * total)
        case "beta":
            return pm.Beta.dist(**given)
    if not shape:
        raise ModelError("A dirichlet is for shares by stratum. Use a beta for a single share.")
    return pm.Dirichlet.dist(np.broadcast_to(given["concentration"], shape))


def _truncated(
    prior: Any, family: str | None, limits: dict[str, np.ndarray], support: tuple[float, ...]
) -> Any:
    if family == "dirichlet" or np.any(limits.get("lower", -np.inf) >= limits.get("upper", np.inf)):
        raise ModelError("lower must be below upper, and a dirichlet takes neither.")
    lower, upper = limits.get("lower", -np.inf), limits.get("upper", np.inf)
    if np.any(lower >= support[1]) or np.any(upper <= support[0]):
        raise ModelError(
            f"The limits exclude the whole of a {family} prior, which lies between {support[0]:g} "
            f"and {support[1]:g}. Check lower and upper."
        )
    return pm.Truncated.dist(prior, **limits)
