"""``calib allocate``"""

from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli.options import (
    Destination,
    ParameterValues,
    StudyChoice,
    flag,
    pairs,
)
from calib.cli.printing import (
    print_notes,
    print_table,
)

_STRATEGY = "min_reff, high_risk, hybrid, all, or min_ and an outcome: min_total_deaths."


def _repeatable(text: str, metavar: str) -> Any:
    return flag(f"{text} Repeatable.", metavar)


def command(
    choice: StudyChoice,
    strategy: Annotated[str, flag(_STRATEGY, "NAME")],
    given: ParameterValues,
    destination: Destination,
    uptake: Annotated[
        float | None, flag("The percentage of the whole population to vaccinate.", "PERCENT")
    ] = None,
    threshold: Annotated[
        bool, flag("Find the least uptake with Reff at most 1.", None, "--threshold")
    ] = False,
    solve_for: Annotated[
        tuple[str, float, float] | None,
        flag("Find the parameter's value where Reff is 1.", "NAME LOW HIGH"),
    ] = None,
    lower: Annotated[
        list[str] | None, _repeatable("A group's least coverage.", "GROUP=FRACTION")
    ] = None,
    upper: Annotated[
        list[str] | None,
        _repeatable("A group's greatest coverage; 0 excludes the group.", "GROUP=FRACTION"),
    ] = None,
    outcome: Annotated[
        list[str] | None,
        _repeatable(
            "An outcome to report: total_, peak_ or final_ before an output's name.", "NAME"
        ),
    ] = None,
    coverage: Annotated[
        str, flag("The parameter that holds the coverage by group.", "NAME")
    ] = "coverage",
    run: Annotated[Path | None, flag("A run folder whose posterior to draw from.", "DIR")] = None,
    prior: Annotated[
        list[str] | None,
        _repeatable("A prior for a parameter, like 'R0=95% between 4 and 5'.", "NAME=PRIOR"),
    ] = None,
    draws: Annotated[int, flag("How many draws to take from the run or the priors.")] = 500,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The random seed for draws from the priors.")
    ] = None,
    probability: Annotated[
        float,
        flag(
            "With uncertain parameters, the probability of herd immunity that a threshold must "
            "reach."
        ),
    ] = 0.5,
) -> None:
    """Share vaccine doses among a study's groups, and report what follows."""
    from calib.allocation.allocation import FILES
    from calib.support.files import check_folder

    out = destination.folder(Path(choice.study).stem, choice.variant, strategy)
    check_folder(out, FILES, destination.overwrite)
    values = given.read()
    allocation = calib.allocate(
        choice.load(),
        strategy,
        uptake=uptake,
        threshold=threshold,
        solve_for=solve_for,
        params=values,
        outcomes=outcome or None,
        fit=run,
        priors={name: _prior(name, text) for name, text in pairs(prior, "--prior").items()},
        draws=draws,
        seed=seed,
        probability=probability,
        coverage=coverage,
        lower=pairs(lower, "--lower") or None,
        upper=pairs(upper, "--upper") or None,
    )
    allocation.save(out, overwrite=destination.overwrite)
    _print(allocation, solve_for[0] if solve_for else None)
    print(f"\nAllocation: {out / FILES[0]}")


def _prior(name: str, text: str) -> Any:
    from calib.studyfile.document import typed
    from calib.studyfile.priors import read_prior

    try:
        return read_prior(typed(text), (), is_share=False)
    except calib.ModelError as error:
        raise calib.ModelError(f"--prior {name}: {error}") from None


def _print(allocation: "calib.Allocation", solved: str | None) -> None:
    from calib.allocation.allocation import details_of
    from calib.display.tables import number

    record = details_of(allocation)
    print_notes([note for note in allocation.notes if note not in record["warnings"]])
    print(f"{'SYNTHETIC: ' * record['synthetic']}Uptake {allocation.uptake:.2f}%")
    if solved:
        print(f"Herd immunity at {solved} = {allocation.solved:.5g}")
    print_table((100 * allocation.coverage).round(1).to_frame("coverage, %"))
    print()
    columns = {"q50": "value"}
    if allocation.probability_below_one is not None:
        columns = {"q50": "median", "q2.5": "2.5%", "q97.5": "97.5%", "mean": "mean"}
    print_table(allocation.summary()[list(columns)].rename(columns=columns).map(number))
    if allocation.probability_below_one is not None:
        print(
            f"\nProbability that Reff < 1: {allocation.probability_below_one:.3f} "
            f"({record['draws']:,} draws)"
        )
