"""What models and studies show in a notebook."""

from collections.abc import Mapping
from typing import Any

from calib.display import diagram, methods
from calib.display.document import Paragraph, as_html
from calib.display.summary import Section, Summary
from calib.model.language.structure import Structure
from calib.model.system.description import Description
from calib.model.system.system import flatten


def described(structure: Structure) -> dict[str, Any]:
    """A model that may be incomplete, as `Description` gives it."""
    system = flatten(
        structure.flows, [output.quantity for output in structure.outputs.values()], False
    )
    return Description(structure, system).of_model(structure.scope.calendar)


def _drawn(about: Mapping[str, Any]) -> list[Section]:
    return [Section("Flows", figure=diagram.flows(about))] if about["compartments"] else []


def model_cell(structure: Structure) -> str:
    about = described(structure)
    facts = [
        f"{' to '.join(about['dates'])}; {about['states']:,} states",
        *(f"{dim}: {len(labels)} strata" for dim, labels in about["dimensions"].items()),
    ]
    lines = [
        f"{kind}: {', '.join(names) or 'none'}"
        for kind, names in (("Parameters", structure.parameters), ("Outputs", structure.outputs))
    ]
    return Summary("Model", _drawn(about), notes=["; ".join(facts), *lines]).cell()


def study_cell(title: str, record: Mapping[str, Any]) -> str:
    about = record["methods"]
    blocks = [*methods.parameter_blocks(about, {}), *methods.target_blocks(record)]
    dates = f"{' to '.join(about['dates'])}; {about['states']:,} states"
    top = Summary(title, _drawn(about), warnings=record["warnings"], notes=[dates]).cell()
    body = as_html([*blocks, *map(Paragraph, record["notes"])])
    return f'{top}<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
