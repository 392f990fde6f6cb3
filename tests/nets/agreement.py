"""Net 1: calib agrees with the naive reading, and warns of nothing."""

import warnings
from contextlib import contextmanager

import numpy as np
from nets import building, naive
from nets.building import Built, Spelling

import calib

# Each solver bounds the error of one step. A run has up to 100 steps, and an epidemic's growth
# magnifies an early error up to a hundredfold.
ERROR = 100 * 100 * (building.TOLERANCE + naive.TOLERANCE) / 2
SINGLE = float(np.finfo(np.float32).eps)  # Fits and forecasts keep their outputs so.
COUNTED = ("Poisson", "NegativeBinomial", "Thinned", "Binomial", "BetaBinomial")


@contextmanager
def calib_warnings(action):
    with warnings.catch_warnings():
        warnings.simplefilter(action, calib.CalibWarning)
        # All are true of some descriptions, whose contacts, windows and dates are drawn at random.
        warnings.filterwarnings("ignore", ".*(lacks events from before|is level before)")
        warnings.filterwarnings("ignore", ".*(seems to be transposed|reads a centred mean)")
        yield


def allowance(values, error=ERROR):
    """A day's count is a difference of totals, so its error also follows the largest value."""
    return error * (abs(values) + 0.01 * abs(values).max()) + naive.TOLERANCE


def assert_close(got, right, what, error=ERROR):
    got, right = np.asarray(got, float), np.asarray(right, float)
    assert got.shape == right.shape, f"{what}: the shape is {got.shape}, not {right.shape}"
    excess = np.nan_to_num(abs(got - right) / allowance(right, error), nan=np.inf)
    worst = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
    assert excess[worst] <= 1, f"{what}: {got[worst]:.9g} at {worst}, not {right[worst]:.9g}"


def observations(reading):
    """Data near what the model expects. They are missing where it expects next to nothing."""
    found = {}
    for name, target in reading.d["targets"].items():
        expected, family = reading.expected(target), target["family"]
        mean = expected["mu"] * expected.get("probability", 1)
        if "tested" in expected:
            mean = naive.chance_positive(**expected) * expected["tested"]
        values = mean * np.array(target["ratios"], float)
        values[expected["mu"] < (1e-5 if family in naive.SURVEYS else 0.05)] = np.nan
        if not np.isnan(values).all():
            found[name] = np.floor(values) if family in COUNTED else values
    return found


def log_likelihood(reading, name, observed):
    """A target's, and how far the solvers' error in each of its arguments can move it."""
    target = reading.d["targets"][name]
    expected = reading.expected(target)
    terms = naive.weighted_terms(target, observed, expected)
    slack = 1e-9 * (abs(terms).sum() + terms.size)
    for key, values in expected.items():
        if key == "mu" or naive.mentions(target["arguments"][key], "output", "flow"):
            moved = expected | {key: values + allowance(values)}
            slack += abs(naive.weighted_terms(target, observed, moved) - terms).sum()
    return terms.sum(), slack


def assert_likelihood(got, reading, observed, what):
    assert set(got) == set(observed), f"{what}: the targets are {list(got)}"
    for name, data in observed.items():
        right, slack = log_likelihood(reading, name, data)
        assert abs(got[name] - right) <= slack, (
            f"{what}: the log-likelihood of {name} is {got[name]:.9g}, not {right:.9g}"
        )


def assert_outputs(built, outputs, reading, what, error=ERROR):
    for name, output in reading.d["outputs"].items():
        right = reading.outputs[name]
        if name == "r0":
            assert_close(outputs[name], right[0], f"{what}: r0", error)
        else:
            got = built.ordered(outputs[name], output["dims"], "date")
            assert_close(got, right, f"{what}: {name}", error)


class Case:
    """A description with its naive reading, its data, and its study in a first spelling."""

    def __init__(self, description, fitted=(), **options):
        self.d, self.reading = description, naive.Reading(description)
        self.observed = observations(self.reading)
        self.spelling = Spelling(description["seed"])
        self.built = self.agreeing(description, self.spelling, "net 1", fitted, **options)

    def agreeing(self, description, spelling, what, fitted=(), **options):
        """A study that has given the naive reading's outputs and likelihood, with no warning."""
        reading = self.reading if description is self.d else naive.Reading(description)
        with calib_warnings("error"):
            built = Built(description, self.observed, spelling, fitted, **options)
            self.assert_agrees(built, reading, what)
        return built

    def assert_agrees(self, built, reading, what):
        assert_outputs(built, built.study.simulate(built.values), reading, what)
        assert_likelihood(built.study.log_likelihood(built.values), reading, self.observed, what)
