"""calib's particle filter against pypomp's and one in vectorised NumPy, on one core.

    python benchmarks/particle_filter.py PYPOMP_PYTHON

It needs CALIB_DATA. Times are of `study.log_likelihood`, with all its checks. Memory is what
NumPy allocates for a filter, with the usual steps and with ten times as many.
"""

import json
import os
import statistics
import subprocess
import sys
import tracemalloc
import warnings
from collections import defaultdict
from pathlib import Path

from timing import header, seconds, use_one_core

import calib

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests/stochastic"))
SIZES = {"consett": (10_000, 294), "london": (2_000, 5110)}  # Particles and steps.
PEERS, ROUNDS = ROOT / "benchmarks/peers/filters.py", 3
TARGETS = {"pypomp": 3, "numpy": 5}


def memory(study: calib.Study, steps_per_day: int) -> float:
    study.model.stochastic(steps_per_day)
    study.log_likelihood(particles=256, seed=0)
    tracemalloc.start()
    study.log_likelihood(particles=100_000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(pypomp_python: str) -> bool:
    import published

    folder, passed = Path(os.environ["CALIB_DATA"], "stochastic"), True
    for name, (particles, steps) in SIZES.items():
        study = getattr(published, name)(folder)

        def estimate(seed: int, study: calib.Study = study, particles: int = particles) -> float:
            return sum(study.log_likelihood(particles=particles, seed=seed).values())

        times, found = defaultdict(list), {"calib": estimate(2)}
        for _ in range(ROUNDS):
            times["calib"].append(seconds(estimate, range(2), 1))
            for peer, python in (("pypomp", pypomp_python), ("numpy", sys.executable)):
                command = [python, PEERS, peer, name, str(particles), folder]
                taken, found[peer] = json.loads(subprocess.check_output(command).splitlines()[-1])
                times[peer].append(taken)
        medians = {who: statistics.median(own) for who, own in times.items()}
        for who, taken in medians.items():
            ratio, each = taken / medians["calib"], 1e9 * taken / particles / steps
            print(
                f"{name}, {who}: {taken:.3f} s, {each:.0f} ns a particle and step, {ratio:.1f} "
                f"times calib's; log-likelihood {found[who]:.1f}"
            )
            passed &= ratio >= TARGETS.get(who, 1)
    usual, finer = (memory(published.consett(folder), count) for count in (1, 10))
    print(f"100,000 particles take {usual:.1f} MB, and {finer:.1f} MB with ten times the steps")
    return passed and finer < 1.1 * usual


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", calib.CalibWarning)
    print(header())
    sys.exit(not main(sys.argv[1]))
