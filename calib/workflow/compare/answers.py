"""What a comparison found, as sentences and as one table of the candidates' headline figures."""

import pandas as pd

from calib.display.summary import Answer
from calib.display.tables import intervals
from calib.results.headlines import headlines
from calib.support.stamps import written
from calib.workflow.compare.candidates import Candidates

_MOST = 6


def answers(candidates: Candidates) -> list[Answer]:
    """How far each candidate is behind the best, and in which target most."""
    if candidates.why_not_ranked:
        return []
    table, best, found = candidates.table, candidates.best, []
    column = "elpd_loo" if candidates.loo_is_valid else "q50"
    gaps = table[column].unstack("target").rsub(table.loc[best, column], axis=1).drop(best)
    for name, gap in gaps.sort_values(candidates.total).head(_MOST).iterrows():
        error = table.loc[(name, candidates.total), "elpd_diff_se"]
        measure = f"in leave-one-out score (standard error {error:,.1f})."
        after = measure if candidates.loo_is_valid else "in median log-likelihood."
        if len(candidates.targets) > 1:
            worst = gap[candidates.targets].idxmax()
            after += f" Its largest shortfall is for {worst!r}: {gap[worst]:,.1f}."
        found.append(
            Answer(f"{name!r} is behind {best!r} by", f"{gap[candidates.total]:,.1f}", after)
        )
    return found


def headline_table(candidates: Candidates) -> pd.DataFrame | None:
    """A figure's days are part of its name, so that only like stands beside like."""
    rows = {}
    for name, trace in candidates.runs.items():
        for headline in headlines(trace):
            days = dict.fromkeys(
                written(d) for d in (headline.first, headline.last) if d is not None
            )
            what = str(headline.request._replace(first=None, last=None))
            rows[", ".join(filter(None, [what, " to ".join(days)])), name] = headline.figures
    if not rows:
        return None
    index = pd.MultiIndex.from_tuples(rows, names=["figure", "run"])
    table = pd.DataFrame(list(rows.values()), index, ["q2.5", "q50", "q97.5"])
    return intervals(table, "figure", "run")
