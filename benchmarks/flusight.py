"""Forecasts a set of FluSight tasks, round by round, with calib's commands and flusight.toml.

    python benchmarks/flusight.py SET OUT

SET has vintages.csv.gz, locations.csv, tasks.csv and tasks.json. OUT gets forecasts.csv, and each
round's submission. The fits and their reports stay in OUT/rounds, so a run that stops resumes.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

TARGET, LAST_HORIZON = "wk inc flu hosp", 3
NOT_CONVERGED = 3  # An exit status. The command has then said which fits it means.


def calib(*arguments: object) -> None:
    done = subprocess.run([sys.executable, "-m", "calib", *map(str, arguments)], check=False)
    if done.returncode not in (0, NOT_CONVERGED):
        sys.exit(done.returncode)


def main(given: Path, out: Path) -> None:
    began, study = time.monotonic(), out / "study"
    study.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(Path(__file__).with_suffix(".toml"), study / "study.toml")
    for name in ("vintages.csv.gz", "locations.csv"):
        shutil.copyfile(given / name, study / name)
    tasks, tables = pd.read_csv(given / "tasks.csv", dtype=str), []
    for (date, as_of), own in tasks.groupby(["reference_date", "as_of"]):
        fits, forecast = out / "rounds" / date / "fits", out / "rounds" / date / "forecast"
        file, until = out / f"{date}.csv", pd.Timestamp(date) + pd.Timedelta(weeks=LAST_HORIZON)
        places = [f"--location={code}" for code in own["location"]]
        sampling = ["--seed", 1, "--max-draws", 1500]
        calib("fit", study, "--as-of", as_of, *places, *sampling, "--out", fits, "--resume")
        calib("forecast", fits, "--until", until.date(), "--out", forecast, "--overwrite")
        hub = ["--tasks", given / "tasks.json", "--reference-date", date, "--target", TARGET]
        calib("submission", forecast, *hub, "--out", file, "--overwrite")
        tables.append(pd.read_csv(file, dtype=str))
    table = pd.concat(tables).rename(columns={"output_type_id": "quantile"})
    table = table[table["horizon"].astype(int).between(0, LAST_HORIZON)]
    columns = ["reference_date", "location", "horizon", "quantile", "value"]
    table[columns].to_csv(out / "forecasts.csv", index=False)
    made = len(table[columns[:2]].drop_duplicates())
    print(f"{made} of {len(tasks)} tasks in {(time.monotonic() - began) / 60:.1f} minutes.")
    sys.exit(made < len(tasks))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
