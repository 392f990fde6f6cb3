"""Both nets on many generated models: net 1 on each, and one row of net 2 drawn at random.

    python tests/nets/long_run.py --models 5000 --seed 1
    python tests/nets/long_run.py --replay log.txt

A failure is printed with a line of JSON, and the run goes on. `--replay` runs every such line in
a file again, with tracebacks. The status is 1 if anything failed.
"""

import argparse
import gc
import itertools
import json
import os
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from nets.descriptions import descriptions, drawn
from nets.invariances import ROWS

BATCH = 50


def generated(seed, rows):
    """Pairs of a row's name and a description, without end and with no model twice."""
    rng, waiting, seen = random.Random(seed), {row: [] for row in rows}, set()
    for _ in itertools.count():
        (row,) = rng.choices(rows, [ROWS[name].weight for name in rows])
        waiting[row] = waiting[row] or drawn(
            descriptions(*ROWS[row].needs), BATCH, rng.getrandbits(64)
        )
        description = waiting[row].pop()
        model = hash(json.dumps(description | {"seed": None}))
        if model not in seen:
            seen.add(model)
            yield row, description


def replayed(path):
    for line in path.read_text().splitlines():
        if line.startswith("{"):
            failure = json.loads(line)
            yield failure["row"], failure["description"]


def run(cases, every, with_tracebacks):
    checks, failures, seconds = Counter(), Counter(), Counter()

    def report():
        rows = [
            f"{r} {n} ({failures[r]} failed, {seconds[r] / n:.2f} s)" for r, n in checks.items()
        ]
        print(
            f"{checks.total()} distinct models, {failures.total()} failed, "
            f"{seconds.total() / max(checks.total(), 1):.2f} CPU seconds each: "
            + "; ".join(sorted(rows)),
            flush=True,
        )

    try:
        for row, description in cases:
            began = time.process_time()
            try:
                ROWS[row].run(description)
            except Exception as error:
                failures[row] += 1
                print(f"FAILED {row}: {type(error).__name__}: {error}")
                print(json.dumps({"row": row, "description": description}), flush=True)
                if with_tracebacks:
                    traceback.print_exc(file=sys.stdout)
            checks[row] += 1
            seconds[row] += time.process_time() - began
            if checks.total() == 1:  # The libraries are loaded, and need not be searched again.
                gc.collect()
                gc.freeze()
            if checks.total() % every == 0:
                report()
    finally:
        if checks.total() % every:
            report()
    return failures.total()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", type=int, default=100, help="distinct models to check")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--every", type=int, default=50, help="models between progress lines")
    parser.add_argument("--replay", type=Path, help="the output of an earlier run")
    given = parser.parse_args()
    if given.replay:
        cases = replayed(given.replay)
    else:
        cases = itertools.islice(generated(given.seed, given.rows), given.models)
    with tempfile.TemporaryDirectory() as cache:  # No model's machine code is needed again.
        os.environ["CALIB_CACHE"] = cache
        return int(run(cases, given.every, bool(given.replay)) > 0)


if __name__ == "__main__":
    sys.exit(main())
