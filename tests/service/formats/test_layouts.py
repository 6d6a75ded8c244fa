"""Matrices and z among other things, as journals and other programs lay them out."""

import io
import json
import unicodedata
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import invgft
import invgft.pandas
from invgft import InvalidInput
from invgft._forward.checks import completed
from invgft_service import formats
from invgft_service.formats import Reading, ResultPart

TABLES = Path(__file__).parents[2] / "tables"
LABELS = ("sleep", "mood", "pain", "focus")
PAIRS = list(combinations(LABELS, 2))
R = [0.42, -0.18, 0.27, 0.11, 0.35, -0.09]
Z = [0.440531, -0.214111, 0.205434, 0.179000, 0.337314, -0.097295]
C = invgft.unvecl(R) + np.eye(4)
FRAME = pd.DataFrame(C, LABELS, LABELS)
LOWER = FRAME.where(np.tri(4, dtype=bool))
P = pd.DataFrame(invgft.unvecl([0.001, 0.2, 0.04, 0.3, 0.002, 0.5]), LABELS, LABELS)
P = P.mask(np.eye(4, dtype=bool))
N = FRAME * 0 + 120


def source(content):
    if isinstance(content, str):
        return content.encode() if "\n" in content or "{" in content else TABLES / content
    return content


def matrices(content, **how):
    return formats.read_matrices(source(content), Reading(**how))


def vectors(content, **how):
    return formats.read_vectors(source(content), Reading(**how))


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def long_table(name, values=R, **more):
    sides = pd.DataFrame(PAIRS, columns=["SNP_A", "SNP_B"])
    return pd.DataFrame(more | dict(sides) | {name: values}).to_csv(index=False)


def numbered(frame, form="{}. {}", header="{}"):
    rows = [form.format(i + 1, label) for i, label in enumerate(LABELS)]
    return frame.set_axis(rows).set_axis([header.format(i + 1) for i in range(4)], axis=1)


def interleaved(**statistics):
    return pd.concat(statistics).swaplevel().loc[list(LABELS)]


SPSS = interleaved(**{"Pearson Correlation": FRAME, "Sig. (2-tailed)": P, "N": N})
MATRICES = {
    **{
        name: name
        for name in (
            "apa-mean-sd-numbered.csv",
            "stars-above-diagonal.csv",
            "spss-n-per-variable.csv",
            "afni-labels.netcc",
            "negatives-in-brackets.csv",
            "duckdb-v2-labels.parquet",
        )
    },
    "a journal, with a title and a note": "Table 2\nMeans and correlations\n"
    + (TABLES / "apa-mean-sd-numbered.csv").read_text()
    + "Note. * p < .05\n",
    "a journal, without its last column": numbered(LOWER).iloc[:, :3].to_csv(),
    "a journal, with brackets": numbered(LOWER, "({}) {}", "({})").assign(M=3.5).to_csv(),
    "a journal, with a row of reliabilities": pd.concat(
        [numbered(LOWER), pd.DataFrame([[0.8] * 4], ["M"], [*"1234"])]
    ).to_csv(),
    "a journal, with numbers in a column": numbered(LOWER, "{1}")
    .assign(SD=1.5)
    .reset_index()
    .set_axis([*"1234"])
    .drop(columns="4")
    .to_csv(),
    "headings among the rows": FRAME.to_csv().replace("\npain", "\nControls,,,,\npain"),
    "no diagonal, below": FRAME.where(np.tri(4, k=-1) > 0).iloc[1:, :3].to_csv(),
    "no diagonal, above": FRAME.mask(np.tri(4) > 0).iloc[:3, 1:].to_csv(),
    "stars on rows of their own": FRAME.to_csv().replace("\npain", "\n,**,,*,\npain"),
    "errors on rows of their own": FRAME.to_csv().replace("\npain", "\n,(.01),,(.2),(.1)\npain"),
    "daggers": FRAME.to_csv().replace("0.11", "0.11\u2020"),
    "a column of another statistic": FRAME.assign(VIF=[1.2, 2.5, 1.1, 3.0]).to_csv(),
    "a row of another statistic": FRAME.to_csv() + "Anzahl,120,118,120,119\n",
    "statistics beside bare numbers": FRAME.assign(M=[3.5, 2, 4, 1]).to_csv(index=False),
    "statistics for each variable": SPSS.to_csv(),
    "statistics for each variable, in merged cells": saved(SPSS.to_excel),
    "single letters for statistics": interleaved(r=FRAME, p=P, n=N).to_csv(),
    "blocks, in merged cells": saved(pd.concat({"p": P, "Correlation": FRAME, "N": N}).to_excel),
    "blocks under titles": FRAME.to_csv() + "\nP\n" + P.to_csv(),
    "long, with positions beside the names": long_table(
        "R", BP_A=[10, 10, 10, 25, 25, 31], BP_B=[25, 31, 47, 31, 47, 47]
    ),
    "long, with subscripts beside the names": long_table(
        "cor", row=[1, 1, 1, 2, 2, 3], col=[2, 3, 4, 3, 4, 4]
    ),
    "long, with R beside R2": long_table("R", R2=np.square(R)),
    "JSON Lines": FRAME.reset_index().to_json(orient="records", lines=True),
    "JSON with a schema": FRAME.to_json(orient="table"),
}


@pytest.mark.parametrize("case", MATRICES)
def test_the_same_matrix(case):
    batch = matrices(MATRICES[case])
    assert (batch.shape, batch.labels) == ((), LABELS)
    assert_array_equal(completed(batch.values), [C])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("apa-mean-sd-numbered.csv", "columns 'M', 'SD'"),
        ("spss-n-per-variable.csv", "other statistics, of which the first is line 4"),
        ("afni-labels.netcc", "no correlations, of which the first is line 5"),
    ],
)
def test_what_was_set_aside_is_said(name, words):
    assert words in " ".join(matrices(name).notes)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FRAME.to_csv() + "alpha,.8,.9,.7,.8\n", "no column for 'alpha'"),
        (LOWER.to_csv() + "alpha,.8,.9,.7,.8\n", "no column for 'alpha'"),
        (numbered(LOWER, "{1}").to_csv() + "alpha,.8,.9,.7,.8\n", "square"),
        (LOWER[:3].to_csv(), "no row for 'focus'"),
        (LOWER.T.iloc[:, :3].to_csv(), "no column for 'focus'"),
        (FRAME.iloc[1:, :3].to_csv(), "no row for 'sleep' and no column for 'focus'"),
        ((9 * FRAME)[:3].to_csv(), "no row for 'focus'"),
        ((9 * FRAME)[:3].to_csv(index=False), "3 rows of 4"),
    ],
)
def test_a_variable_is_never_lost_or_made_up(content, words):
    with pytest.raises(InvalidInput, match=words):
        matrices(content)


@pytest.mark.parametrize("keys", [("C", "N", "S"), ("M", "F"), ("R", "D")])
def test_groups_are_no_statistics(keys):
    hollow = FRAME.mask(np.eye(4, dtype=bool))
    batch = matrices(pd.concat(dict.fromkeys(keys, hollow)).to_csv())
    assert tuple(batch.keys["index"]) == keys


@pytest.mark.parametrize("name", ["R2", "r^2", "r_squared", "p.value", "abs_cor", "DP", "distance"])
def test_values_of_another_name_are_no_correlations(name):
    with pytest.raises(InvalidInput, match="--column") as refusal:
        matrices(long_table(name))
    assert repr(name) in str(refusal.value)
    assert_array_equal(matrices(long_table(name), column=name).values, [C])


@pytest.mark.parametrize(
    ("read", "content", "name"),
    [
        (matrices, "long-r2-only.ld", "R2"),
        (matrices, "R2_a_a,R2_a_b,R2_b_b\n1,.25,1\n", "R2"),
        (vectors, long_table("r"), "r"),
        (vectors, long_table("p_value"), "p_value"),
        (vectors, "cor_a_b,cor_a_c,cor_b_c\n.1,.2,.3\n", "cor"),
    ],
)
def test_the_option_column_overrules_a_name(read, content, name):
    with pytest.raises(InvalidInput, match=f"called '{name}'"):
        read(content)
    assert np.isfinite(read(content, column=name).values).all()


SERIES = pd.Series(Z, [f"{a}:{b}" for a, b in PAIRS], name="z")


def named(form):
    return pd.DataFrame([Z], columns=[form.format(*pair) for pair in PAIRS]).to_csv(index=False)


VECTORS = {
    "z-series.json": "z-series.json",
    "long, with other numbers": long_table("z", Z, se=R),
    "a Series, split": SERIES.to_json(orient="split"),
    "a Series, with a schema": SERIES.to_json(orient="table"),
    "a Series, in lines": SERIES.reset_index().to_json(orient="records", lines=True),
    **{
        form: named(form)
        for form in ("z__{}__{}", "{}__{}", "{}__{}__z", "{}::{}", "z..{}..{}", "{}--{}", "{} : {}")
    },
}


@pytest.mark.parametrize("case", VECTORS)
def test_the_same_z(case):
    batch = vectors(VECTORS[case])
    assert (batch.shape, batch.labels) == ((), LABELS)
    assert_allclose(batch.values, [Z], atol=1e-6)


def test_a_count_beside_a_long_z_is_no_second_z():
    with pytest.raises(InvalidInput, match="--column"):
        vectors(SERIES.to_frame("theta").assign(n=np.linspace(9.5, 12, 6)).to_csv())


def test_subscripts_under_any_names_show_a_long_table():
    rows = (f"{i},{j},{z},0.01\n" for (i, j), z in zip(combinations("1234", 2), Z, strict=True))
    assert vectors("left,right,value,se\n" + "".join(rows)).values.tolist() == [Z]


def test_json_lines_may_hold_an_array_each():
    assert vectors(f"{Z}\n{Z}\n").values.tolist() == [Z, Z]
    batch = vectors("".join(json.dumps({"day": day, "z": Z}) + "\r\n" for day in "ab"))
    assert (batch.values.tolist(), batch.keys["day"].tolist()) == ([Z, Z], ["a", "b"])


def test_the_rows_before_a_window_has_filled_are_skipped():
    batch = vectors("z-rolling-path.csv")
    assert batch.keys["Date"].tolist() == ["2023-06-30", "2023-07-31", "2023-08-31"]
    assert batch.values[0].tolist() == [-1.3, 0.0622, 1.0259] and "first 5" in batch.notes[0]


def test_standard_errors_in_brackets_are_no_negative_z():
    batch = vectors("date,z1,z2,z3\n2025-01-31,(0.1),(0.2),(0.3)\n,(0.01),(0.02),(0.01)\n")
    assert batch.values.tolist() == [[-0.1, -0.2, -0.3]]
    assert "standard errors" in vectors("0.1,(0.2),0.3\n(0.01),(0.02),(0.01)\n").faults[1]


def test_labels_may_differ_in_their_unicode_form():
    names = ["Zürich", "Genève", "Bern", "Sion"]
    other = [unicodedata.normalize("NFD", name) for name in names]
    frame = pd.DataFrame(C, other, names)[::-1]
    for content in frame.to_csv(), frame.stack().rename("r").to_csv():
        batch = matrices(content)
        labels = [unicodedata.normalize("NFC", label) for label in batch.labels]
        places = list(map(labels.index, names))
        assert_array_equal(batch.values[0][places][:, places], C)


def test_a_cell_array_is_a_batch():
    cells = np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = C, np.eye(4)
    assert_array_equal(matrices(saved(scipy.io.savemat, {"C": cells})).values, [C, np.eye(4)])


@pytest.mark.parametrize(
    "labels", [("NYSE:A", "B"), ("NYSE", "A:B"), ("a:b", "c:d"), ("a", "a:a", "a:a:a")]
)
@pytest.mark.parametrize("file_format", ["csv", "txt", "parquet"])
def test_labels_with_colons_come_back(labels, file_format):
    z = np.array([Z[: len(labels) * (len(labels) - 1) // 2]])
    content = formats.encode([ResultPart({"z": z}, {})], file_format, shape=(), labels=labels)
    assert vectors(b"".join(content)).labels == labels


def test_a_lone_name_with_two_colons_is_not_guessed():
    with pytest.raises(InvalidInput, match="Put spaces around"):
        vectors("NYSE:A:B\n0.3\n")


def correlations(n):
    return np.corrcoef(np.random.default_rng(n).normal(size=(n, 2 * n)))


@pytest.mark.parametrize(
    ("content", "n"),
    [
        ("stack-of-3x3.csv", 3),
        *(
            (pd.DataFrame(correlations(d)).add_prefix("x").to_csv(), n)
            for d, n in [(6, 4), (105, 15)]
        ),
        (saved(np.save, correlations(10)), 5),
        (saved(np.savez, np.stack([correlations(3)] * 2)), 3),
    ],
    ids=["a stack", "six", "beyond the sample", "NPY", "NPZ"],
)
def test_matrices_are_not_taken_for_z(content, n):
    with pytest.raises(InvalidInput, match=f"forward gives.*option n to {n}"):
        vectors(content)
    assert vectors(content, n=n).values[0, 0] == pytest.approx(1)


def test_a_frame_of_matrices_is_not_taken_for_z():
    stack = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3))).rolling(6).corr()
    with pytest.raises(InvalidInput, match="forward gives"):
        invgft.pandas.inverse(stack)
    assert invgft.pandas.inverse(stack, n=3, kernel="eigen").shape == (72, 3)
    assert vectors("1,0,0\n0,1,0\n0,0,1\n").shape == (3,)


def test_an_arrow_table_is_read_by_its_names():
    table = pa.Table.from_pandas(FRAME[::-1])
    assert_allclose(invgft.forward(table), Z, atol=1e-6)
    assert invgft.pandas.forward(table).index.equals(SERIES.index)


GROUPS = {"oil": "energy", "gas": "energy", "tin": "metal"}
SECTORS = pd.DataFrame({"asset": list(GROUPS), "sector": list(GROUPS.values())})


@pytest.mark.parametrize(
    "content",
    [
        SECTORS.to_csv(index=False),
        SECTORS.to_csv(header=False, index=False, sep=";"),
        "My sectors, 2025\n" + SECTORS[["sector", "asset"]].to_csv() + "3,metal,zinc\n",
        "# Exported: 2025-01-28\n" + SECTORS.assign(note="checked in 2025").to_csv(index=False),
        json.dumps(GROUPS),
        saved(SECTORS.to_parquet),
        saved(SECTORS.to_excel),
    ],
    ids=["header", "bare", "title and index", "remarks", "JSON", "Parquet", "XLSX"],
)
def test_groups(content):
    assert formats.read_groups(source(content), variables=list(GROUPS)) == GROUPS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("oil,a\ntin,b\noil,b\n", "'oil' a second"),
        ("oil,Fuel\ngas,fuel\n", "Spell them alike"),
        ("x,a\ny,b\n", "names none"),
    ],
)
def test_groups_that_are_unclear(content, words):
    with pytest.raises(InvalidInput, match=words):
        formats.read_groups(source(content), variables=list(GROUPS))


RETURNS = pd.read_csv(
    io.StringIO("day,oil,tin\n2025-01-02,0.5,\n2025-01-03,-0.25,1.5\n2025-01-06,1,2\n")
)
NUMBERS = RETURNS[["oil", "tin"]].to_numpy()


@pytest.mark.parametrize(
    "content",
    [
        RETURNS.to_csv(index=False, sep=";", decimal=","),
        RETURNS.to_json(orient="records"),
        saved(RETURNS.set_index("day").to_parquet),
        saved(np.savez, y=NUMBERS, labels=["oil", "tin"], **{"keys/day": list(RETURNS.day)}),
    ],
    ids=["CSV", "JSON", "Parquet", "NPZ"],
)
def test_observations(content):
    observed = formats.read_observations(source(content))
    assert (observed.labels, list(observed.rows)) == (("oil", "tin"), list(RETURNS.day))
    assert_array_equal(observed.values, NUMBERS)


@pytest.mark.parametrize("names", [("i", "j", "value"), ("short", "long", "z")])
@pytest.mark.parametrize("maturities", [(0.25, 0.5, 0.75), (0.5, 1, 2, 5), np.arange(1, 80) / 4])
def test_a_long_table_whose_labels_are_fractions(maturities, names):
    frame = pd.DataFrame(combinations(maturities, 2), columns=names[:2])
    frame[names[2]] = z = np.random.default_rng(0).uniform(-0.2, 0.2, len(frame)).round(4)
    for content in (
        frame.to_csv(index=False),
        frame.to_csv(sep=";", decimal=","),
        frame.to_csv(index=False, float_format="%.4f"),
        frame.to_csv(index=False, float_format="%.6E"),
        frame.to_parquet(),
    ):
        batch = vectors(content)
        assert_array_equal(batch.values, [z])
        assert [float(label.replace(",", ".")) for label in batch.labels] == list(maturities)
    for labelled in frame, frame.set_index(list(names[:2]))[names[2]]:
        assert_allclose(invgft.pandas.inverse(labelled), invgft.inverse(z).C, atol=1e-12)


@pytest.mark.parametrize("labels", [("1", "2", "X"), ("cash", "1", "2")])
def test_a_long_table_whose_labels_are_numbers_and_names(labels):
    frame = pd.DataFrame(combinations(labels, 2), columns=["from", "to"]).assign(z=Z[:3])
    batch = vectors(frame.to_csv(index=False))
    assert (batch.labels, batch.values.tolist()) == (labels, [Z[:3]])


def test_round_numbers_are_no_labels():
    z = [[0.1, 0.2, 0.5], [0.1, 0.3, 0.6], [0.2, 0.3, 0.7]]
    assert vectors(pd.DataFrame(z).to_csv(index=False, header=False)).values.tolist() == z
