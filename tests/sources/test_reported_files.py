"""Small files, each with a trait from a public bug report. Their figures come from NumPy."""

import json

import pytest

import fastmoments as fm
from input_helpers import CASES, assumed, need, outcome, scores

RIGHT, WITHOUT_CODES, WITHOUT_IDS = (
    (20, 5, 30.76, 5.252),
    (18, 5, 31.37, 4.962),
    (17, 5, 29.9, 4.943),
)
EXTRAS = {".xlsx": "openpyxl", "delta": "deltalake"}
EXTRAS |= dict.fromkeys([".dta", ".sav", ".xpt", ".por"], "pyreadstat")


@pytest.fixture
def run(command):
    """The status, and all that is printed, for a line such as `clean.csv --se`."""

    def run(line, *more):
        for mark, module in EXTRAS.items():
            if mark in line:
                need(module)
        name, *flags = line.split()
        model = ["--y", "score", "--levels", "school", "--order", 2]
        status, output, errors = command("estimate", CASES / name, *model, *flags, *more)
        return status, " ".join((output + errors).split())

    return run


@pytest.mark.parametrize(
    ("line", "right"),
    [
        ("clean.csv", RIGHT),
        ("01a_code.csv --na-values -99", WITHOUT_CODES),
        ("01b_code.dta --na-values -99", WITHOUT_CODES),
        ("01d_two_codes.csv --na-values -99,-9", WITHOUT_CODES),
        ("02_delta", RIGHT),
        ("03a_text_covariate.parquet --covariates x", (20, 5, 26.2, 1.854)),
        ("04b_nfd.csv", RIGHT),
        ("05a_empty_id.parquet", WITHOUT_IDS),
        ("05b_error_id.xlsx", WITHOUT_IDS),
        ("06a_merged.xlsx", RIGHT),
        ("06b_merged_blocks.xlsx", RIGHT),
        ("09_label.dta", RIGHT),
        ("09_label.dta --encoding latin-1", RIGHT),
        ("10_write_table.txt", RIGHT),
        ("11a.xpt", RIGHT),
        ("11b.por", RIGHT),
        ("11c.dta.gz", RIGHT),
        ("12b_cat.csv", RIGHT),
        ("12c_savetxt.txt", RIGHT),
        ("12e_tabs.txt", RIGHT),
        ("13a_time.sav", RIGHT),
        ("13b_time_id.sav", RIGHT),
        ("14_spark/*", RIGHT),
        ("16_nul.csv", RIGHT),
    ],
)
def test_the_right_figures(run, line, right):
    status, printed = run(line, "--format", "json")
    assert status == 0, printed
    result = json.loads(printed)
    schools, residual = result["levels"]
    assert (result["n_obs"], schools["count"]) == right[:2]
    assert [schools["mu2"], residual["mu2"]] == pytest.approx(right[2:], rel=2e-4)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("01c_na_ids.csv --na-values -99", 0, "The id 'NA' in 'school' was read as a group"),
        ("03b_stray_text.csv --covariates x", 1, "'refused', not a number"),
        ("04a_wave?.csv", 0, "'1' and '1.0' are two groups"),
        ("04c_padded.xlsx", 0, "'001' and '1' are two groups"),
        ("07_subtotals.csv", 0, "labels of totals, and were read as groups. One is '1 Total'"),
        ("08a_float_id.dta", 0, "stored as floats and reach past 16,777,216"),
        ("08b_rounded_id.csv", 0, "look rounded"),
        ("12b_cat.csv", 0, "recurs among its rows"),
        ("12d_commented.csv", 0, "if they are commented out"),
        ("17_case.csv", 0, "'North' and 'north' are two groups"),
        ("18_ditto.tsv", 1, "A quote in line 5"),
        ("clean.csv --categorical school", 1, "absorb the level 'school'"),
    ],
)
def test_a_note_or_an_error(run, line, status, words):
    found, printed = run(line)
    assert found == status
    assert words in printed


def test_a_stray_word_that_pandas_has_made_a_column_of_text():
    data = need("pandas").read_csv(CASES / "03b_stray_text.csv")
    with pytest.raises(fm.InputError, match="'refused', not a number"):
        scores(data, covariates="x")


def test_a_glob_that_the_shell_has_expanded():
    result = scores(sorted((CASES / "14_spark").iterdir()))
    assert outcome(result)[:2] == (20, 5)
    assert not assumed(result)
