import pytest
from hypothesis.internal.conjecture import providers

from calib import read_series


@pytest.fixture(scope="module", autouse=True)
def the_same_examples_every_time():
    """Hypothesis also draws on the constants of whatever modules other tests have imported."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(providers, "_get_local_constants", providers.Constants)
        yield


@pytest.fixture
def rows(tmp_path):
    """Reads a file whose rows are written on one line, with ``|`` between them."""

    def call(text, **selection):
        (tmp_path / "x.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return read_series(tmp_path / "x.csv", **selection)

    return call
