"""Reads long files beside pandas, in the same run: ``python benchmarks/reading.py``.

pandas only parses the file, with `read_csv`. calib also reads the dates, and selects, checks and
adds up the rows. Times are the best of three, in CPU seconds. Memory is the peak that Python and
NumPy allocate, which leaves out Arrow's buffers.
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import use_one_core

import calib

ROWS = (100_000, 1_000_000)
DAYS = 1000


def by_district(rows, rng):
    districts = np.repeat(np.arange(rows // DAYS), DAYS)
    dates = np.tile(pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d"), rows // DAYS)
    cases = rng.poisson(rng.gamma(2, 20, rows))
    names = np.char.add("District ", districts.astype(str))
    return pd.DataFrame({"date": dates, "district": names, "cases": cases, "deaths": cases // 50})


def of_measurements(rows, rng):
    return by_district(rows, rng).assign(cases=rng.gamma(2, 20, rows).round(6))


def line_list(rows, rng):
    moments = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        rng.integers(DAYS * 86_400, size=rows), "s"
    )
    return pd.DataFrame(
        {"id": np.arange(rows), "date": moments, "age": rng.integers(90, size=rows)}
    )


QUESTIONS = {
    "one district": (by_district, {"value": "cases", "where": {"district": "District 7"}}),
    "the sum of all": (by_district, {"value": "cases", "sum": True}),
    "by district": (by_district, {"value": "cases", "by": "district"}),
    "by district, in weeks": (
        by_district,
        {"value": "cases", "by": "district", "resample": "week"},
    ),
    "no value repeats": (of_measurements, {"value": "cases", "by": "district"}),
    "a line list with times": (line_list, {"count": True}),
}


def seconds(work):
    def once():
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(3))


def peak(work):
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main():
    use_one_core()
    missed = []
    print("| Question | A million rows | Against pandas | Ten times the rows: time | memory |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for question, (make, selection) in QUESTIONS.items():
            costs = []
            for rows in ROWS:
                path = Path(folder) / f"{make.__name__}-{rows}.csv"
                if not path.exists():
                    make(rows, np.random.default_rng(1)).to_csv(path, index=False)
                read = partial(calib.read_series, path, **selection)
                costs.append((seconds(read), peak(read)))
            peer = seconds(partial(pd.read_csv, path))
            (small, little), (large, much) = costs
            missed += [question] * (large > 10 * peer or large > 12 * small or much > 12 * little)
            print(
                f"| {question} | {large:.1f} s | {large / peer:.1f} | {large / small:.1f} "
                f"| {much / little:.1f} |"
            )
    sys.exit(f"Over 10 times pandas, or 12 times the cost: {missed}" if missed else None)


if __name__ == "__main__":
    main()
