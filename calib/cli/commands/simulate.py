"""``calib simulate``"""

from pathlib import Path
from typing import Annotated

from calib.cli.options import (
    Cores,
    Overwrite,
    ParameterValues,
    Scheduler,
    StudyOfOnePlace,
    flag,
)
from calib.cli.printing import (
    print_notes,
)
from calib.errors import listing

_FILES = ("outputs.csv", "loglik.json", "errors.json", "quantiles.csv")


def command(
    choice: StudyOfOnePlace,
    out: Annotated[Path, flag("Where to write the results.", "DIR")],
    given: ParameterValues,
    seed: Annotated[int | None, flag("The random seed, for a stochastic model.")] = None,
    runs: Annotated[
        int | None,
        flag("How many runs of a stochastic model. outputs.csv then holds their medians."),
    ] = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a study once at given parameter values."""
    from calib.definition import with_defaults
    from calib.results.trace import quantiles_by_date
    from calib.support.files import label_synthetic, remove, write_json, write_table, writing_to

    with writing_to(out, _FILES, overwrite):
        values, loaded = given.read(), choice.load()
        outputs = loaded.simulate(values, seed=seed, runs=runs, cores=cores, scheduler=scheduler)
        seed = outputs.attrs.get("seed")
        if runs:
            write_table(quantiles_by_date(outputs, "run"), out / "quantiles.csv")
            outputs = outputs.median("run")
        else:
            remove(out / "quantiles.csv")
        along = str(loaded.model.dates.name)
        plain = [name for name, output in outputs.data_vars.items() if set(output.dims) <= {along}]
        table = outputs.indexes[along].to_frame(index=False)
        write_table(
            table.assign(**{str(name): outputs[name].values for name in plain}), out / _FILES[0]
        )
        scored = loaded.targets and not runs
        contributions = loaded.log_likelihood(values, seed=seed) if scored else {}
        errors = loaded.errors(values, seed=seed) if scored else {}
        for name, terms in (("loglik.json", contributions), ("errors.json", errors)):
            if terms:
                write_json(terms, out / name)
            else:
                remove(out / name)
        label_synthetic(out, loaded.synthetic)
    unset = [name for name in with_defaults(loaded, None) if name not in values]
    notes = [f"These take the study's default values: {listing(unset)}."] * bool(unset)
    print_notes(loaded.notes + notes + [f"The seed is {seed}."] * (seed is not None))
    for name, contribution in contributions.items():
        print(f"Log-likelihood of {name}: {contribution:.6g}")
    print(f"{'SYNTHETIC ' * loaded.synthetic}Outputs: {out / _FILES[0]}")
