"""The five error terms of `nz_ba5`: calib against a vectorised NumPy and SciPy version.

    python benchmarks/nz_ba5.py

Both solve the same draws from the prior, on the real inputs if they are at hand. The aim applies
to the quicker of the peer's two ways of making one solve; a batch of draws is shown too. Times are
CPU times, and the contenders take turns, since a shared machine's speed drifts.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from peers.nz_ba5_numpy import DAYS, Peer
from threadpoolctl import threadpool_limits
from timing import header, use_one_core

import calib
from calib.data import nz_ba5 as facts
from calib.models.nz_ba5.inputs import doses_per_day, read_inputs
from calib.models.nz_ba5.mixing import contact_matrices
from calib.models.nz_ba5.parameters import WHOLE_DAYS
from calib.models.nz_ba5.synthetic import synthetic_inputs
from calib.posterior.density import Density
from calib.posterior.solver_error import TOLERANCES

DRAWS, BATCH, ROUNDS = 2, 32, 5
ACCURACY = 2e-4  # Of every error term, for every contender.
AIM, ABC_MINUTES = 30, 5


def make_peer(study: calib.Study) -> Peer:
    inputs, start = synthetic_inputs() if study.synthetic else read_inputs(), study.model.dates[0]
    return Peer(
        {str(name): column.to_numpy(float) for name, column in facts.BY_AGE.items()},
        contact_matrices(inputs.contacts, inputs.population),
        np.stack([doses_per_day(totals, DAYS) for totals in inputs.doses], axis=1),
        np.array([totals.iloc[0] for totals in inputs.doses[:3]]),
        [
            (np.asarray((term.dates - start).days), term.observed, term.known["offset"][0])
            for term in study._problem.terms
        ],
    )


def timed(run: Callable[[], Any]) -> tuple[float, np.ndarray]:
    """Seconds a draw, and each draw's terms."""
    start = time.process_time()
    terms = np.array(run())
    return (time.process_time() - start) / len(terms), terms


def main() -> int:
    use_one_core()
    threadpool_limits(1)
    study = calib.load("nz_ba5", inputs="real" if calib.data.at_hand("nz_ba5") else "synthetic")
    problem, peer = study._problem, make_peer(study)
    density = Density(problem)
    draws = pd.DataFrame(problem.priors.draw(BATCH, np.random.default_rng(0)))
    draws = draws.set_axis(problem.priors.names, axis=1)
    points = density.unconstrain(draws.to_numpy())
    draws = draws.round(dict.fromkeys(WHOLE_DAYS, 0))

    def ours(tolerance: float) -> list[list[Any]]:
        solves = (density.terms(point, problem.control(tolerance)).modelled for point in points)
        return [
            [
                term.target.error(term.observed, **term.arguments(modelled))
                for term, modelled in zip(problem.terms, solve, strict=True)
            ]
            for solve in solves
        ]

    exact, few = np.array(ours(1e-10)), draws[:DRAWS].to_dict("records")
    columns = {str(name): column.to_numpy() for name, column in draws.items()}
    contenders: dict[str, Callable[[], Any]] = {
        "calib": lambda: ours(TOLERANCES[0]),
        "SciPy's solve_ivp": lambda: list(map(peer.with_scipy, few)),
        "NumPy RK4": lambda: list(map(peer.with_daily_steps, few)),
        f"NumPy RK4, {BATCH} draws at once": lambda: peer.in_a_batch(columns),
    }
    rounds = [[timed(run) for run in contenders.values()] for _ in range(ROUNDS)]
    seconds = np.array([[taken for taken, _ in one] for one in rounds])
    times, ratios = np.median(seconds, axis=0), np.median(seconds / seconds[:, :1], axis=0)
    errors = [np.abs(terms - exact[: len(terms)]).max() for _, terms in rounds[0]]
    print(f"{header()}; {'SYNTHETIC' if study.synthetic else 'real'} inputs")
    for name, taken, error, ratio in zip(contenders, times, errors, ratios, strict=True):
        versus = "" if name == "calib" else f"; calib is {ratio:.1f} times faster"
        print(f"{name}: {1e3 * taken:.1f} ms a solve, largest error in a term {error:.0e}{versus}")
    minutes, ratio = 50_000 * times[0] / 2 / 60, min(ratios[1:3])
    print(f"50,000 solves on 2 cores would take {minutes:.1f} minutes (the aim is {ABC_MINUTES})")
    print(f"One solve against one: {ratio:.1f} times faster (the aim is {AIM})")
    return int(not (ratio >= AIM and minutes <= ABC_MINUTES and max(errors) <= ACCURACY))


if __name__ == "__main__":
    sys.exit(main())
