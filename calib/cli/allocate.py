"""``calib allocate``"""

from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli import shared


def _repeatable(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} Repeatable.")


def command(
    study: shared.StudyName,
    strategy: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="min_reff, high_risk, hybrid, all, or min_ and an outcome: min_total_deaths.",
        ),
    ],
    uptake: Annotated[
        float | None, typer.Option(metavar="PERCENT", help="Of the whole population.")
    ] = None,
    threshold: Annotated[
        bool, typer.Option("--threshold", help="Find the least uptake with Reff at most 1.")
    ] = False,
    solve_for: Annotated[
        tuple[str, float, float] | None,
        typer.Option(metavar="NAME LOW HIGH", help="Find the parameter's value where Reff is 1."),
    ] = None,
    variant: shared.Variant = None,
    option: shared.Options = None,
    params: shared.Params = None,
    set_: shared.Assignments = None,
    lower: Annotated[
        list[str] | None, _repeatable("--lower", "GROUP=FRACTION", "A group's least coverage.")
    ] = None,
    upper: Annotated[
        list[str] | None, _repeatable("--upper", "GROUP=FRACTION", "Its greatest; 0 excludes it.")
    ] = None,
    outcome: Annotated[
        list[str] | None, _repeatable("--outcome", "NAME", "total_, peak_ or final_ and an output.")
    ] = None,
    coverage: Annotated[
        str, typer.Option(metavar="NAME", help="The parameter that holds the coverage by group.")
    ] = "coverage",
    run: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A run folder whose posterior to draw from.")
    ] = None,
    prior: Annotated[
        list[str] | None, _repeatable("--prior", "NAME=PRIOR", "Like 'R0=95% between 4 and 5'.")
    ] = None,
    draws: Annotated[int, typer.Option(help="From the run or the priors.")] = 500,
    seed: Annotated[int | None, typer.Option(min=0, help="For draws from the priors.")] = None,
    probability: Annotated[
        float, typer.Option(help="With draws, how sure herd immunity must be at a threshold.")
    ] = 0.5,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Share vaccine doses among a study's groups, and report what follows."""
    from calib.support.files import check_folder
    from calib.workflow.allocation.allocation import FILES

    out = out or shared.new_folder(Path(study).stem, variant, strategy)
    check_folder(out, FILES, overwrite)
    values = shared.values(params, set_)
    allocation = calib.allocate(
        shared.load(study, variant, option),
        strategy,
        uptake=uptake,
        threshold=threshold,
        solve_for=solve_for,
        params=values,
        outcomes=outcome or None,
        fit=run,
        priors={name: _prior(name, text) for name, text in shared.pairs(prior, "--prior").items()},
        draws=draws,
        seed=seed,
        probability=probability,
        coverage=coverage,
        lower=shared.pairs(lower, "--lower") or None,
        upper=shared.pairs(upper, "--upper") or None,
    )
    allocation.save(out, overwrite=overwrite)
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
    from calib.report.tables import number

    record = allocation._record
    shared.print_notes([note for note in allocation.notes if note not in record["warnings"]])
    print(f"{'SYNTHETIC: ' * record['synthetic']}Uptake {allocation.uptake:.2f}%")
    if solved:
        print(f"Herd immunity at {solved} = {allocation.solved:.5g}")
    shared.print_table((100 * allocation.coverage).round(1).to_frame("coverage, %"))
    print()
    columns = {"q50": "value"}
    if allocation.probability_below_one is not None:
        columns = {"q50": "median", "q2.5": "2.5%", "q97.5": "97.5%", "mean": "mean"}
    shared.print_table(allocation.summary()[list(columns)].rename(columns=columns).map(number))
    if allocation.probability_below_one is not None:
        print(
            f"\nProbability that Reff < 1: {allocation.probability_below_one:.3f} "
            f"({record['draws']:,} draws)"
        )
