"""``calib priors``"""

import json
from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli.options import flag, named_folders, pairs
from calib.cli.printing import print_warnings


def command(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run folders, fitted to other data.")
    ],
    parameter: Annotated[
        list[str] | None, flag("One to include. Repeatable. By default all.", "NAME")
    ] = None,
    between: Annotated[
        list[str] | None,
        flag("A further SD, for how much a parameter may have changed. Repeatable.", "NAME=SD"),
    ] = None,
) -> None:
    """Print earlier fits' posteriors as priors, to be pasted into a study file."""
    from calib.workflow.learning.marginals import marginals, strata_of, traces_of

    try:
        further = {name: float(sd) for name, sd in pairs(between, "--between").items()}
    except ValueError:
        raise calib.ModelError("--between takes a number, as in --between r0=0.2.") from None
    traces = traces_of(list(named_folders(runs, "run").values()))
    found, doubts = marginals(traces, parameter or None, further)
    print_warnings(doubts)
    print("[priors]")
    for name, one in found.items():
        entries = ", ".join(f"{key} = {_quoted(x)}" for key, x in one.written().items())
        like = strata_of(traces[0], name)
        order = [f"{dim}: {_quoted(like[dim].values.astype(str).tolist())}" for dim in like.dims]
        print(f"{_key(name)} = {{ {entries} }}" + f"  # {'; '.join(order)}" * bool(order))
    source = f"Posterior of {' and '.join(dict.fromkeys(trace.title for trace in traces))}"
    print("\n[sources]", *(f"{_key(name)} = {_quoted(source)}" for name in found), sep="\n")


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _quoted(name)
