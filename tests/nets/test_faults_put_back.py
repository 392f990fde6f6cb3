"""The nets catch the faults of release 0.1, when those are put back one at a time."""

from unittest import mock

import pandas as pd
import pytest
from nets.descriptions import descriptions, drawn
from nets.invariances import ROWS

from calib.model.language import transfers
from calib.model.reproduction.next_generation import NextGeneration

MOST_MODELS = 80
_radius, _bands = NextGeneration.radius, transfers._bands


def bands_of_named_matrices_too(routes, dim):
    label = routes._scope.labels.get(routes._tensor)
    return _bands(type(routes)(routes._scope, label.value, routes._axes) if label else routes, dim)


# Each fault: the row that should notice it, and what to replace.
FAULTS = {
    "integer labels go by position": (
        "labels_and_order",
        {
            "calib.model.symbols.dimensions.Dimensions._is_labelled": lambda self, axis, dim: (
                axis.labels is not None and not isinstance(axis.labels, pd.RangeIndex)
            )
        },
    ),
    "a week's tests are averaged": (
        "longer_run",
        {"calib.likelihoods.readings.argument_adds_up": lambda *_: False},
    ),
    "a back-test sees later inputs": (
        "after_the_cutoff",
        {"calib.posterior.problem.known_before": lambda system, *_: system},
    ),
    "an edit in place is ignored": (
        "edit_in_place",
        {"calib.definition.StudyDefinition._content": lambda self: (str(list(self.priors)), [])},
    ),
    "one prior object ties two parameters": (
        "one_prior_object",
        {"calib.posterior.priors._each_its_own": dict},
    ),
    "Rt counts a strain that is absent": (
        "threshold_of_growth",
        {
            f"{NextGeneration.__module__}.NextGeneration.radius": lambda self, labels, present=0: (
                _radius(self, labels)
            )
        },
    ),
    "a scenario misses a named matrix of moves": (
        "scenario_from_the_first_day",
        {"calib.model.language.transfers._bands": bands_of_named_matrices_too},
    ),
    "a window has a gradient of zero": (
        "gradient",
        {
            "calib.ode.events._piecewise_branch": lambda *_: None,
            "calib.model.system.system.unlocated": lambda *_: {},
        },
    ),
}


def is_caught(row, description, replacements):
    patches = [mock.patch(name, new) for name, new in replacements.items()]
    for patch in patches:
        patch.start()
    try:
        row.run(description)
    except AssertionError:
        return True
    finally:
        mock.patch.stopall()
    return False


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_the_nets_catch(fault):
    name, replacements = FAULTS[fault]
    row = ROWS[name]
    for count, description in enumerate(drawn(descriptions(*row.needs), MOST_MODELS, 0), 1):
        if is_caught(row, description, replacements):
            row.run(description)  # So it was the fault that failed it.
            print(f"Caught on model {count}")
            return
    pytest.fail(f"{MOST_MODELS} models did not show it")
