"""A study file means the same however it was typed and saved."""

from pathlib import Path

import pytest

import calib
from calib.studyfile.spelling import retyped

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
CASES = Path(__file__).parents[1] / "io/cases"
TEXT = (
    (CASES / "study.toml").read_text("utf-8").replace("daily.csv", (CASES / "daily.csv").as_posix())
)
TEXT += 'since = 2024-02-13\ncumulative = false\nlikelihood = "negative_binomial"\n'


def methods(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return calib.load(folder).methods()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[model]", "[Model]"),
        ("format", "Format"),
        ("starter", "Starter"),
        ("population", "POPULATION"),
        ('"constant"', '"Constant"'),
        ('"constant"', "\u201cconstant\u201d"),
        ("negative_binomial", "Negative Binomial"),
        ("false", "FALSE"),
        ("false", '"false"'),
        ("r0 =", "R0 ="),
        ("detected", "Detected"),
        ("targets.cases", "Targets.Cases"),
        ("file =", "File\u202f="),
        ("2024-01-10", '"10 January 2024"'),
        ("2024-01-10", "2024-1-10"),
        ("2024-01-10", "10-Jan-2024"),
        ("2024-02-13", "13.02.2024"),
        ("2024-02-13", '"2/13/2024"'),
        ("\n", "\r"),
    ],
)
def test_other_spellings_mean_the_same(tmp_path, old, new):
    assert old in TEXT
    assert methods(tmp_path, TEXT.replace(old, new)) == methods(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("page", "words"), [("cp1252", "Genève"), ("cp932", "東京都の件数"), ("utf-16", "Łódź")]
)
def test_a_note_survives_its_code_page(tmp_path, page, words):
    methods(tmp_path, f'notes = ["{words}"]\n{TEXT}', page)
    assert calib.load(tmp_path).notes[0] == words


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2024-01-10", "10/01/2024", "line 6, model.start: .*2024-01-10 or 2024-10-01.*YYYY-MM-DD"),
        ("population = 80000", "population = 80000\nPopulation = 9", "same key"),
        ("detected = 0.3", "detected = 0.3\nDetected = 0.4", "same key"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, old, new, message):
    with pytest.raises(calib.ModelError, match=message):
        methods(tmp_path, TEXT.replace(old, new))


def test_strings_comments_and_keys_are_left_as_they_are():
    text = (
        'a = "True\xa0\u201cx\u201d 1/2/2024" # FALSE 1/2/2024\n'
        "b = '''\nTRUE \u2212 '''\n[variants.True]\nFALSE = 1\n1-2-3 = 1.5e-3\nc = [2024-01-02, "
        "1.5]\n"
    )
    assert retyped(text) == text
