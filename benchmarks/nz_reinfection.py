"""A year of `nz_reinfection`: calib against a vectorised NumPy version.

    python benchmarks/nz_reinfection.py

Both run scenario C.2 with fast waning, which has the most infections, on the real inputs if they
are at hand. calib is timed through `Study.simulate`. Times are CPU times, and the contenders take
turns, since a shared machine's speed drifts. Their random numbers differ, so agreement is that of
the mean totals, within chance.
"""

import resource
import sys
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from peers import nz_reinfection_numpy
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import header, use_one_core

import calib
from calib.data import nz_reinfection as facts
from calib.models.nz_ba5.inputs import read_inputs
from calib.models.nz_ba5.synthetic import synthetic_inputs
from calib.models.nz_reinfection.epidemic import Epidemic, disease
from calib.models.nz_reinfection.parameters import published

VARIANT, WANING, ROUNDS = "C.2", "fast", 8
MOST_SECONDS, MOST_MEGABYTES, LEAST_P = 2, 1000, 0.001


def timed(run: Callable[[int], list[float]], seed: int) -> list[float]:
    """Seconds, and then the totals."""
    start = time.process_time()
    totals = run(seed)
    return [time.process_time() - start, *totals]


def main() -> int:
    use_one_core()
    threadpool_limits(1)
    real = calib.data.at_hand("nz_reinfection")
    study = calib.load(
        "nz_reinfection", VARIANT, waning=WANING, inputs="real" if real else "synthetic"
    )
    inputs, values = read_inputs() if real else synthetic_inputs(), published(VARIANT, WANING)
    epidemic = Epidemic(inputs, facts.WANING[WANING].immunity, mixing_changes=True)
    timetable = epidemic.timetable(values, facts.DAYS)
    moves = epidemic.moves(values["r_w"], facts.DAYS)

    def ours(seed: int) -> list[float]:
        outputs = study.simulate(seed=seed)
        return [float(outputs[name].sum()) for name in facts.TOTALS]

    def theirs(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        by_age, _ = nz_reinfection_numpy.run(
            epidemic.population, disease(values), timetable, moves, rng
        )
        return list(by_age[:4].sum(axis=(1, 2)))

    ours(0)  # Compiles.
    tracemalloc.start()
    ours(0)
    own = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    process /= 1e6 if sys.platform == "darwin" else 1e3

    rounds = np.array([[timed(run, seed) for run in (ours, theirs)] for seed in range(ROUNDS)])
    seconds, totals = rounds[..., 0], rounds[..., 1:]
    times, ratio = np.median(seconds, axis=0), np.median(seconds[:, 1] / seconds[:, 0])
    chances = stats.ttest_ind(totals[:, 0], totals[:, 1]).pvalue
    print(f"{header()}; {'real' if real else 'SYNTHETIC'} inputs")
    print(f"calib: {times[0]:.2f} s a year (the aim is {MOST_SECONDS})")
    print(f"NumPy: {times[1]:.2f} s a year; calib is {ratio:.1f} times faster")
    print(f"A run holds {own:.0f} MB at most; the process, {process:.0f} (the aim is under 1 GB)")
    for name, (a, b), p in zip(facts.TOTALS, totals.mean(axis=0).T, chances, strict=True):
        print(f"Mean {name}: {a:,.0f} against {b:,.0f} ({a / b - 1:+.2%}, p = {p:.2f})")
    return int(
        not (times[0] <= MOST_SECONDS and process < MOST_MEGABYTES and chances.min() > LEAST_P)
    )


if __name__ == "__main__":
    sys.exit(main())
