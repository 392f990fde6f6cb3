"""Invented weekly data of a few regions, with versions; and a study of them with exact answers."""

import numpy as np
import pandas as pd

PEOPLE = {"01": 1000, "02": 3000, "NA": 6000}
RATES = {"01": 0.08, "02": 0.1, "NA": 0.13}
WEEKS = pd.date_range("2022-09-10", "2025-01-25", freq="7D")  # Their last days.
SD, PRIOR = 40, (0.1, 0.05)

MODEL = """
import calib

def model(start, end, population):
    m = calib.Model(start, end)
    m.compartment("X")
    m.output("level", m.parameter("rate") * population + 0 * m.time)
    return m
"""

STUDY = f"""
format = 1
name = "regions"
[model]
file = "model.py"
[priors]
rate = {{ family = "normal", mean = {PRIOR[0]}, sd = {PRIOR[1]} }}
[targets.level]
file = "data.csv"
date = "date"
value = "value"
period = "week_ending"
where = {{ location = "{{location}}" }}
likelihood = "normal"
aggregate = "mean"
sd = {SD}
[seasons]
begin = "1 September"
[locations]
file = "locations.csv"
name = "name"
"""


def versions():
    """Each week is published 4 days after its end at 80% of its value, and whole a week later."""
    rng, rows = np.random.default_rng(0), []
    for code, people in PEOPLE.items():
        for week in WEEKS:
            value = round(RATES[code] * people * (1 + 0.2 * (week.year == 2023)) + rng.normal(0, 9))
            for days, share in ((4, 0.8), (11, 1)):
                rows.append((week + pd.Timedelta(days=days), code, week, round(value * share)))
    return pd.DataFrame(rows, columns=["as_of", "location", "date", "value"])


def known(table, day, code=None, since="2024-09-07", until="2030"):
    """By week, of one region or of all together."""
    rows = table[(table.as_of <= day) & table.date.between(since, until)].sort_values("as_of")
    last = rows.groupby(["location", "date"]).value.last()
    return last[code] if code else last.groupby("date").sum()


def posterior(values, people, prior=PRIOR):
    """The mean and SD of the rate."""
    precision = prior[1] ** -2 + len(values) * (people / SD) ** 2
    return (prior[0] / prior[1] ** 2 + values.sum() * people / SD**2) / precision, precision**-0.5


def write(folder, study=STUDY, table=None, people=PEOPLE):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(study)
    (versions() if table is None else table).to_csv(folder / "data.csv", index=False)
    places = {"location": list(people), "population": list(people.values())}
    places["name"] = [f"=<b>Region {code}" for code in people]
    pd.DataFrame(places).to_csv(folder / "locations.csv", index=False)
    return folder
