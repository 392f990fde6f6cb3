"""Consett's and London's measles in pypomp, or in a bootstrap filter of vectorised NumPy.

    python filters.py pypomp|numpy consett|london PARTICLES DATA_FOLDER

It prints the median seconds of a filter and its mean log-likelihood, as JSON. pypomp has its
fastest documented form: a vectorised step, its own approximate samplers, and single precision.
"""

import json
import statistics
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

REPEATS = 3


class Consett:
    start, dt = 0.0, 1 / 7

    def __init__(self, folder: Path) -> None:
        self.data = pd.read_csv(folder / "consett_1948.csv", index_col="week").loc[1:42]
        self.known = None
        self.initial = {"S": round(0.5552644 * 38_000), "I": 1, "C": 0}

    def step(self, xp: Any, draw: Any, x: Any, known: Any, t: Any, dt: Any) -> dict[str, Any]:
        caught = draw.binomial(x["S"], -xp.expm1(-4.020681 * x["I"] / 38_000 * dt))
        over = draw.binomial(x["I"], -xp.expm1(-2 * dt))
        return {"S": x["S"] - caught, "I": x["I"] + caught - over, "C": x["C"] + over}

    def logp(self, xp: Any, functions: Any, seen: Any, recovered: Any) -> Any:
        mean, gammaln = 0.06082146 * recovered + 1e-14, functions.gammaln
        ways = gammaln(seen + 10) - gammaln(10.0) - gammaln(seen + 1)
        return ways - 10 * xp.log1p(mean / 10) + seen * xp.log(mean / (mean + 10))


class London:
    """Time counts from 1950, since single precision cannot tell days apart beyond 1,000."""

    dt = 1 / 365.25

    def __init__(self, folder: Path) -> None:
        data = pd.read_csv(folder / "london_measles.csv", index_col="time")[["cases"]]
        known = pd.read_csv(folder / "london_covariates.csv", index_col="time")
        self.start, self.known = (
            data.index[0] - 1950 - 7 * self.dt,
            known.set_axis(known.index - 1950),
        )
        self.data = data.set_axis(self.start + 7 * self.dt * np.arange(1, len(data) + 1))
        shares = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
        sizes = np.interp(self.start, self.known.index, known["pop"]) * shares / shares.sum()
        self.initial = dict(zip("SEI", sizes.round(), strict=False)) | {"C": 0}

    def step(self, xp: Any, draw: Any, x: Any, known: Any, t: Any, dt: Any) -> dict[str, Any]:
        day, terms = t % 1 * 365.25, [(7, 100), (115, 199), (252, 300), (308, 356)]
        in_term = sum((day >= first) & (day <= last) for first, last in terms)
        season = 1 + 0.554 * (in_term * 0.2411 / 0.7589 - (1 - in_term))
        beta = 56.8 * season * -xp.expm1(-30.42 * dt) / dt
        noise = draw.gamma(dt / 0.0878**2) * 0.0878**2 / dt
        force = beta * (x["I"] + 2.9) ** 0.976 / known["pop"] * noise
        is_admission = abs(t % 1 - 251 / 365) < dt / 2
        arrived, new = draw.poisson(known["birthrate"] * (0.443 * dt + 0.557 * is_admission)), {}
        for name, rate in zip("SEI", (force, 28.9, 30.4), strict=True):
            leaving = draw.binomial(x[name], -xp.expm1(-(rate + 0.02) * dt))
            new[name] = x[name] + arrived - leaving
            arrived = leaving - draw.binomial(leaving, 0.02 / (rate + 0.02))
        return new | {"C": x["C"] + arrived}

    def logp(self, xp: Any, functions: Any, seen: Any, recovered: Any) -> Any:
        mean = 0.488 * recovered
        sd = xp.sqrt(mean * (0.512 + 0.116**2 * mean)) + 1e-18
        upper, lower = (functions.ndtr((seen + half - mean) / sd) for half in (0.5, -0.5))
        return xp.log(upper - lower * (seen > 0) + 1e-18)


def by_numpy(model: Any, count: int) -> Any:
    times = model.start + model.dt * np.arange(7 * len(model.data))
    known = {} if model.known is None else dict(model.known.items())
    known = {name: np.interp(times, values.index, values) for name, values in known.items()}

    def run(seed: int) -> float:
        rng, total = np.random.default_rng(seed), 0.0
        draw = SimpleNamespace(
            binomial=rng.binomial,
            poisson=lambda mean: rng.poisson(mean, count),
            gamma=lambda shape: rng.standard_gamma(shape, count),
        )
        x = {name: np.full(count, int(size)) for name, size in model.initial.items()}
        for week, seen in enumerate(model.data["cases"]):
            for k in range(7 * week, 7 * week + 7):
                x = model.step(np, draw, x, {n: v[k] for n, v in known.items()}, times[k], model.dt)
            scores = model.logp(np, special, seen, x["C"])
            passed = np.exp(scores - scores.max()).cumsum()
            total += scores.max() + np.log(passed[-1] / count)
            parents = passed.searchsorted((np.arange(count) + rng.random()) * (passed[-1] / count))
            x = {name: people[parents] * (name != "C") for name, people in x.items()}
        return total

    return run


def by_pypomp(model: Any, count: int) -> Any:
    import jax
    import jax.numpy as jnp
    import pypomp

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        shape, fast = X_["S"].shape, pypomp.random
        u = iter(
            jax.random.uniform(
                key, (2 if model.known is None else 11, *shape), maxval=1 - 1e-7, minval=1e-7
            )
        )

        def gamma(alpha: Any) -> Any:
            """Its inverse is for shapes above 3, from which smaller ones are reached."""
            drawn = fast.gammainv(next(u), jnp.broadcast_to(alpha + 3, shape))
            for more in (2, 1, 0):
                drawn *= next(u) ** (1 / (alpha + more))
            return drawn

        draw = SimpleNamespace(
            binomial=lambda n, p: fast.binominv(next(u), n, jnp.broadcast_to(p, shape)),
            poisson=lambda mean: fast.poissoninv(next(u), jnp.broadcast_to(mean, shape)),
            gamma=gamma,
        )
        return model.step(jnp, draw, X_, covars, t, dt)

    pomp = pypomp.Pomp(
        model.data.astype(float),
        pypomp.PompParameters({"unused": 0.0}),
        list(model.initial),
        model.start,
        lambda theta_, key, covars, t0: {name: float(x) for name, x in model.initial.items()},
        rproc,
        dmeas=lambda Y_, X_, theta_, covars, t: model.logp(
            jnp, jax.scipy.special, Y_["cases"], X_["C"]
        ),
        nstep=7,
        accumvars=["C"],
        covars=model.known,
    )

    def run(seed: int) -> float:
        pomp.pfilter(count, key=jax.random.key(seed))
        return float(np.asarray(pomp.results_history[-1].logLiks).item())

    return run


if __name__ == "__main__":
    peer, name, particles, folder = sys.argv[1:]
    chosen = {"consett": Consett, "london": London}[name](Path(folder))
    one = {"numpy": by_numpy, "pypomp": by_pypomp}[peer](chosen, int(particles))
    if peer == "pypomp":
        one(0)  # It compiles.
    seconds, found = [], []
    for repeat in range(REPEATS):
        began = time.perf_counter()
        found.append(one(1 + repeat))
        seconds.append(time.perf_counter() - began)
    print(json.dumps([statistics.median(seconds), statistics.mean(found)]))
