"""``calib simulate``"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli import shared

_FILES = ("outputs.csv", "loglik.json", "errors.json")


def command(
    study: shared.StudyName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    variant: shared.Variant = None,
    option: shared.Options = None,
    params: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="A flat JSON object of values.")
    ] = None,
    set_: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="One value, overriding --params. Repeatable."
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="An ODE model has no use for it.")] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Run a study once at given parameter values."""
    from calib.io.writing import check_folder, label_synthetic, write_json, write_table

    check_folder(out, _FILES, overwrite)
    values = _read(params) if params else {}
    values |= {name: _value(name, text) for name, text in shared.pairs(set_, "--set").items()}
    loaded = shared.load(study, variant, option)
    outputs = loaded.simulate(values)
    plain = [name for name, output in outputs.data_vars.items() if set(output.dims) <= {"date"}]
    table = outputs.indexes["date"].to_frame(index=False)
    write_table(
        table.assign(**{str(name): outputs[name].values for name in plain}), out / _FILES[0]
    )
    contributions = loaded.log_likelihood(values)
    for name, terms in zip(_FILES[1:], (contributions, loaded.errors(values)), strict=True):
        if terms:
            write_json(terms, out / name)
        else:
            (out / name).unlink(missing_ok=True)
    label_synthetic(out, loaded.synthetic)
    shared.print_notes(loaded.notes)
    for name, contribution in contributions.items():
        print(f"Log-likelihood of {name}: {contribution:.6g}")
    print(f"{'SYNTHETIC ' * loaded.synthetic}Outputs: {out / _FILES[0]}")


def _read(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        raise calib.DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise calib.DataError(
            f'{path} is not JSON ({error}). Write it like {{"beta": 0.3}}.'
        ) from None
    if not isinstance(values, dict):
        raise calib.DataError(f'{path} must hold one JSON object, like {{"beta": 0.3}}.')
    return values


def _value(name: str, text: str) -> Any:
    for read in (float, json.loads):
        try:
            return read(text)
        except ValueError:
            continue
    raise calib.ModelError(
        f"--set {name}={text} is not a number. Write it like 0.25 or [0.1, 0.2]."
    )
