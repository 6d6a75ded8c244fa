"""One matrix and one batch of vectors, in the ways that people and programs save them."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from invgft import InvalidInput
from invgft._forward.checks import completed
from invgft_service import formats
from invgft_service.formats import Reading

LABELS = ("Zürich", "Real GDP", "gold")
C = np.array([[1, 0.77, -0.001], [0.77, 1, 0.25], [-0.001, 0.25, 1]])
FRAME = pd.DataFrame(C, LABELS, LABELS)
Z = np.array([[0.77, -0.001, 0.25], [0.5, 1, -0.125], [0, 0.1, 0.2], [0.3, 0.2, 0.1]])
DATES = ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]
DATED = pd.DataFrame(Z, pd.DatetimeIndex(DATES, name="date"), ["a", "b", "c"])


def vectors(content, **how):
    return formats.read_vectors(
        content.encode() if isinstance(content, str) else content, Reading(**how)
    )


def matrices(content, **how):
    return formats.read_matrices(
        content.encode() if isinstance(content, str) else content, Reading(**how)
    )


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SAVINGS = {
    "tabs": lambda frame: frame.to_csv(sep="\t"),
    "bars": lambda frame: frame.to_csv(sep="|"),
    "spaces": lambda frame: frame.to_csv(sep=" "),
    "semicolons": lambda frame: frame.to_csv(sep=";"),
    "decimal commas": lambda frame: frame.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda frame: frame.to_csv(decimal=","),
    "tabs and decimal commas": lambda frame: frame.to_csv(sep="\t", decimal=","),
    "all quoted": lambda frame: frame.to_csv(quoting=1),
    "padded": lambda frame: frame.to_csv().replace(",", " , "),
    "exponents": lambda frame: frame.to_csv(float_format="%.3E"),
    "fortran": lambda frame: frame.to_csv(float_format=lambda x: f"{x:+.3E}".replace("E", "D")),
    "percent": lambda frame: frame.to_csv(float_format=lambda x: f"{x:.1%}"),
    "stars": lambda frame: frame.to_csv().replace("0.77", "0.77**"),
    "no leading zero": lambda frame: frame.to_csv().replace("0.", "."),
    "unicode minus": lambda frame: frame.to_csv().replace(",-", ",\u2212"),
    "crlf": lambda frame: frame.to_csv(lineterminator="\r\n"),
    "cr": lambda frame: frame.to_csv(lineterminator="\r"),
    "no last newline": lambda frame: frame.to_csv().rstrip(),
    "blank lines": lambda frame: "\n" + frame.to_csv().replace("\n", "\n\n") + ",,,\n",
    "trailing separators": lambda frame: frame.to_csv().replace("\n", ",,\n"),
    "title": lambda frame: "Table 2: estimates, monthly\n\n" + frame.to_csv(),
    "title with numbers": lambda frame: "Sample,250,,\nalpha,0.05,,\n" + frame.to_csv(),
    "title over spaces": lambda frame: "Data from 1990 to 2020, in all\n" + frame.to_csv(sep=" "),
    "separator line": lambda frame: "sep=;\n" + frame.to_csv(sep=";", decimal=","),
    "comments": lambda frame: "# made by hand, 2024\n" + frame.to_csv() + "# end\n",
    "footnote": lambda frame: frame.to_csv() + ",,,\nSource: own figures,,,\n",
    "away from the corner": lambda frame: ",,,,\n" + each_line(frame.to_csv(), ",".__add__),
    **{
        encoding: lambda frame, encoding=encoding: frame.to_csv().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "xlsx": lambda frame: saved(frame.to_excel),
    "xlsx, away from the corner": lambda frame: saved(frame.to_excel, startrow=3, startcol=2),
    "parquet": lambda frame: saved(frame.to_parquet),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_the_same_matrix(saving):
    batch = matrices(SAVINGS[saving](FRAME))
    assert (batch.shape, batch.labels) == ((), LABELS)
    assert_array_equal(batch.values, [C])


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("copies", [1, 300])
@pytest.mark.slow
def test_the_same_vectors(saving, copies):
    batch = vectors(SAVINGS[saving](pd.concat([DATED] * copies)))
    assert batch.keys["date"].tolist() == DATES * copies
    assert_array_equal(batch.values, np.tile(Z, (copies, 1)))


@pytest.mark.parametrize(
    "saving", [name for name in SAVINGS if "xlsx" not in name and name != "parquet"]
)
def test_the_same_without_names(saving):
    class Bare(pd.DataFrame):
        def to_csv(self, **options):
            return super().to_csv(header=False, index=False, **options)

    if saving != "title with numbers":  # with no header under it, that cannot be told from data
        assert_array_equal(vectors(SAVINGS[saving](Bare(Z))).values, Z)
        assert_array_equal(matrices(SAVINGS[saving](Bare(C))).values, [C])


OTHER_MATRICES = {
    "printed": (FRAME.set_axis([*"abc"]).set_axis([*"abc"], axis=1).to_string(), tuple("abc")),
    "savetxt": (saved(np.savetxt, C, header="a b c"), tuple("abc")),
    "header only": (FRAME.to_csv(index=False), LABELS),
    "row labels only": (FRAME.to_csv(header=False), LABELS),
    "pandas' defaults": (pd.DataFrame(C).to_csv(), tuple("012")),
    "pandas' columns": (pd.DataFrame(C).to_csv(index=False), tuple("012")),
    "pandas' index": (pd.DataFrame(C).to_csv(header=False), tuple("012")),
    "named index": (FRAME.reset_index(drop=True).to_csv(index_label="no"), LABELS),
    "index and labels": (FRAME.reset_index().to_csv(), LABELS),
    "remarks on the right": (FRAME.assign(remark="checked").to_csv(), LABELS),
    "labels on the right": (FRAME.assign(**{"": LABELS}).to_csv(index=False), LABELS),
    "R's names": (
        FRAME.set_axis(["Zürich", "Real.GDP", "gold"], axis=1).to_csv(),
        ("Zürich", "Real.GDP", "gold"),
    ),
    "journal": (
        ",1,2,3\nage,\u2014,,\npay,.77**,\u2014,\nrank,-.001,.25*,\u2014\n",
        ("age", "pay", "rank"),
    ),
    "upper triangle": ("1,.77,-.001\n,1,.25\n,,1\n", None),
    "upper triangle in spaces": ("1 .77 -.001\n   1  .25\n       1\n", None),
    "lower triangle with labels": ("a b c\na 1\nb .77 1\nc -.001 .25 1\n", tuple("abc")),
    "wrapped label": (
        FRAME.to_csv().replace("Real GDP", '"Real\nGDP"'),
        ("Zürich", "Real\nGDP", "gold"),
    ),
    "names like pairs": (
        FRAME.set_axis(["EUR/USD", "EUR/JPY", "USD/JPY"], axis=1).to_csv(index=False),
        ("EUR/USD", "EUR/JPY", "USD/JPY"),
    ),
    "JSON array": (json.dumps(C.tolist()), None),
    "JSON triangle": ("[[1], [0.77, 1], [-0.001, 0.25, 1]]", None),
    **{
        f"JSON {form}": (FRAME.to_json(orient=form), LABELS)
        for form in ("columns", "index", "split", "records")
    },
    "JSON with a variable C": (pd.DataFrame(C, [*"ABC"], [*"ABC"]).to_json(), tuple("ABC")),
    "jsonlite": (FRAME.assign(_row=LABELS).to_json(orient="records"), LABELS),
    "NPZ": (saved(np.savez_compressed, corr=C, labels=LABELS), LABELS),
    "MAT": (
        saved(
            scipy.io.savemat,
            {"R": C, "T": 250, "labels": LABELS, "s": {"a": 1}},
            do_compression=True,
        ),
        LABELS,
    ),
    "a sheet of notes first": (
        workbook(notes=[["Read me"], ["Version", 2]], data=C.tolist()),
        None,
    ),
    "numbers as text": (
        workbook(data=[[str(x).replace(".", ",") for x in row] for row in C]),
        None,
    ),
}


@pytest.mark.parametrize("case", OTHER_MATRICES)
def test_other_forms_of_the_matrix(case):
    content, labels = OTHER_MATRICES[case]
    batch = matrices(content)
    assert (batch.shape, batch.labels) == ((), labels)
    assert_array_equal(completed(batch.values), [C])


def with_columns(names, order=(0, 1, 2)):
    return pd.DataFrame(Z, columns=names).iloc[:, list(order)].to_csv(index=False)


OTHER_VECTORS = {
    "numbered, shuffled": (with_columns(["z1", "z2", "z3"], (2, 0, 1)), None, []),
    "subscripts, shuffled": (with_columns(["r[2,1]", "r[3,1]", "r[3,2]"], (2, 0, 1)), None, []),
    "another stem, shuffled": (with_columns(["V2", "V3", "V4"], (2, 1, 0)), None, []),
    "pairs of dates": (
        with_columns(["2024-03_2024-06", "2024-03_2024-09", "2024-06_2024-09"]),
        ("2024-03", "2024-06", "2024-09"),
        [],
    ),
    "times of day": (
        DATED.set_axis(["10:10", "10:11", "11:10", "11:11"]).to_csv(),
        None,
        ["index"],
    ),
    "pairs": (with_columns(["SPY_TLT", "SPY_GLD", "TLT_GLD"]), ("SPY", "TLT", "GLD"), []),
    "pairs, row first": (with_columns(["b~a", "c~a", "c~b"]), tuple("abc"), []),
    "date last": (DATED.assign(when=DATES).to_csv(index=False), None, ["when"]),
    "dates with spaces, between tabs": (
        DATED.to_csv(sep="\t", date_format="%d %b %Y"),
        None,
        ["date"],
    ),
    "numeric dates": (
        DATED.set_axis([20240131, 20240229, 20240331, 20240430]).to_csv(header=False),
        None,
        ["index"],
    ),
    "fractional time": (
        DATED.set_axis([0.5, 1, 1.5, 2]).to_csv(index_label="time"),
        None,
        ["time"],
    ),
    "panel": (
        DATED.set_index([[7, 7, 3, 3], [1, 2, 1, 2]]).to_csv(index_label=["firm", "wave"]),
        None,
        ["firm", "wave"],
    ),
    "three keys": (
        DATED.set_index([[2024] * 4, [1, 2, 3, 4], [31, 29, 31, 30]]).to_csv(
            index_label=["year", "month", "day"]
        ),
        None,
        ["year", "month", "day"],
    ),
    "two files joined": (DATED[:2].to_csv() + DATED[2:].to_csv(), None, ["date"]),
    "printed": (DATED.to_string(), None, ["date"]),
    "pairs down the side": (
        pd.DataFrame(Z.T, ["a:b", "a:c", "b:c"], DATES).to_csv(),
        tuple("abc"),
        ["index"],
    ),
    "JSON records": (
        DATED.set_axis(DATES).reset_index().to_json(orient="records"),
        None,
        ["index"],
    ),
    "JSON columns": (json.dumps(DATED.to_dict("list")), None, []),
    "Fortran order": (saved(np.save, np.asfortranarray(Z)), None, []),
    "NPZ in Fortran order": (saved(np.savez, z=np.asfortranarray(Z), other=C), None, []),
}


@pytest.mark.parametrize("case", OTHER_VECTORS)
def test_other_forms_of_the_vectors(case):
    content, labels, keys = OTHER_VECTORS[case]
    batch = vectors(content)
    assert (batch.labels, list(batch.keys)) == (labels, keys)
    assert_array_equal(batch.values, Z)


@pytest.mark.parametrize(
    "content",
    [
        "0.6,0.2,-0.3",
        "0.6\n0.2\n-0.3",
        "0,6\n0,2\n-0,3",
        "0,6 0,2 -0,3",
        '"x"\n"1" 0.6\n"2" 0.2\n"3" -0.3\n',
        pd.Series([0.6, 0.2, -0.3]).to_csv(),
        "pair,z\nb:a,0.6\nc:a,0.2\nc:b,-0.3",
        "[0.6, 0.2, -0.3]",
        saved(scipy.io.savemat, {"z": [0.6, 0.2, -0.3]}, oned_as="row"),
        saved(scipy.io.savemat, {"z": [0.6, 0.2, -0.3]}, oned_as="column"),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_one_z(content):
    batch = vectors(content)
    assert (batch.shape, batch.values.tolist()) == ((), [[0.6, 0.2, -0.3]])


@pytest.mark.parametrize("name", ["oil:tin", "z2_1", "z[2,1]", "theta.1"])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_decimal_commas_in_the_only_column(name, count):
    z = [-1.25, 0.0746, 0.5, -0.3][:count]
    content = pd.DataFrame({name: z}).to_csv(sep=";", decimal=",", index=False)
    assert vectors(content, n=2).values.ravel().tolist() == z


def test_one_dated_or_paired_column_is_a_batch():
    for content in DATED[:3].a.to_csv(), "r12\n.1\n.2\n.3", ",0,1,2\na:b,.1,.2,.3":
        assert vectors(content).values.shape == (3, 1)


@pytest.mark.parametrize("naming", [["{}:{}"], ["{}_{}"], ["{}", "{1}"]])
def test_a_long_table_whose_first_rows_have_too_few_pairs_to_tell(naming):
    days = pd.date_range("2020", periods=700).astype(str)

    def rows(*couples):
        return "".join(
            ",".join([day, *(form.format(a, b) for form in naming), f"{value}\n"])
            for (a, b), value in zip(couples, Z[0], strict=True)
            for day in days
        )

    header = ",".join(["date", *["series", "partner"][: len(naming)], "z\n"])
    batch = vectors(header + rows("ab", "ac", "bc"))
    assert batch.labels == tuple("abc")
    assert_array_equal(batch.values, np.tile(Z[0], (700, 1)))
    assert vectors(header + rows("ab", "ac", "ad")).values.shape == (2100, 1)


def test_variables_may_have_two_subscripts():
    assert matrices("q1_1,q1_2,q2_1,q2_2\n1,.1,0,0\n.1,1,0,0\n0,0,1,0\n0,0,0,1").shape == ()


@pytest.mark.parametrize(
    "save", [pd.DataFrame.to_csv, pd.DataFrame.to_excel, pd.DataFrame.to_parquet]
)
@pytest.mark.parametrize("named", [True, False])
def test_a_long_stack_of_rolling_correlations(save, named):
    returns = pd.DataFrame(np.random.default_rng(2).normal(size=(330, 3)))
    if named:
        returns = returns.set_axis(pd.date_range("2020", periods=330)).set_axis(LABELS, axis=1)
    stack = returns.rolling(300).corr()
    save(stack, stream := io.BytesIO())
    batch = matrices(stream.getvalue())
    assert batch.keys["index"][0] == ("2020-10-26" if named else "299")
    assert_allclose(batch.values.reshape(-1, 3), stack.dropna(), atol=1e-15)
    assert "first 299" in batch.notes[0]


DOUBTS = {
    "thousands": (matrices, "1,200\t1,100\n1,100\t2,500\n", "decimal", ","),
    "a counting first row": (vectors, "1,2,3\n.1,.2,.3\n", "header", True),
    "a counting first column": (vectors, "1,.2,.3\n2,.1,.1\n", "index_columns", 0),
    "one indexed row": (vectors, "0,.1,.2,.3\n", "index_columns", 1),
    "no first cell": (matrices, ",.5,.25\n.5,1,.1\n.25,.1,1\n", "header", True),
    "a Series": (vectors, pd.Series(Z[0]).to_csv(index=False), "header", True),
    "columns": (vectors, pd.DataFrame(Z.T).to_csv(header=False, index=False), "batch_axis", "last"),
    "a column of four": (vectors, "0.1\n0.2\n0.3\n0.4\n", "n", 2),
    "two arrays": (matrices, saved(np.savez, before=C, after=C), "variable", "after"),
    "a cube": (matrices, saved(np.save, np.stack([C] * 3, axis=-1)), "batch_axis", "last"),
    "nothing": (vectors, '{"z": []}', "n", 3),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_names_the_option_that_settles_it(case):
    read, content, option, value = DOUBTS[case]
    with pytest.raises(InvalidInput, match=f"option {option}"):
        read(content)
    assert np.isfinite(read(content, **{option: value}).values).all()


def test_a_second_sheet_and_another_code_page_are_mentioned():
    book = workbook(old=np.eye(3).tolist(), new=C.tolist())
    assert "'old'" in matrices(book).notes[0]
    assert_array_equal(matrices(book, variable="new").values, [C])
    text = "да,нет\n1,.5\n.5,1\n".encode("cp1251")
    assert "encoding" in matrices(text).notes[0]
    assert matrices(text, encoding="cp1251").labels == ("да", "нет")


@pytest.mark.parametrize(
    ("read", "content", "words"),
    [
        (vectors, "", "no numbers"),
        (vectors, "Dear all, here it is", "no numbers"),
        (vectors, "0.1,abc,0.3", "column 2 holds 'abc'"),
        (vectors, "0.1,0.2,0.3,abc", "4 elements"),
        (vectors, "0.1,1_0,0.3", "'1_0'"),
        (vectors, "0.1\nnot known\n0.2\n0.3", "Line 2"),
        (vectors, '{"z": [0.1], "toll": 1}', "Did you mean 'tol'"),
        (vectors, '{"z": [[0.1], [0.1, 0.2, 0.3]]}', "different lengths"),
        (vectors, '{"z": [0.1, 0.2, 0.3], "labels": ["a"]}', "1 labels for 3"),
        (vectors, '{"C": [[1, 0], [0, 1]]}', "meant for forward"),
        (vectors, '// mine\n{"z": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}', "JSON with other lines"),
        (vectors, "[true]", "boolean"),
        (vectors, saved(scipy.io.savemat, {"z": np.array([True])}), "boolean"),
        (vectors, b"\x1f\x8b\x08\x00", "gzip"),
        (vectors, b"MATLAB 7.3 MAT-file".ljust(128, b"\0"), "not a valid MAT file"),
        (vectors, bytes(range(256)), "no known format"),
        (matrices, "1;0,5;0,1\n0.5;1;0,2\n0,1;0,2;1", "decimal mark"),
        (matrices, "1,.5,.1\n.5,1,.2", "2 rows of 3"),
        (matrices, "d,,a,b\nx,a,1,.5\nx,b,.5,1\ny,a,1,.5\ny,c,.5,1", "line 4"),
        (matrices, "d,,a,b\nx,a,1,.5\ny,b,.5,1", "key changes on line 3"),
    ],
    ids=lambda value: repr(value)[:30] if not callable(value) else "",
)
def test_a_refusal_names_its_cause(read, content, words):
    with pytest.raises(InvalidInput, match=words):
        read(content)


@pytest.mark.parametrize("x0", [np.arange(3.0), -Z], ids=["for all", "for each"])
def test_a_file_may_hold_starts(x0):
    for content in saved(np.savez, z=Z, x0=x0), saved(scipy.io.savemat, {"z": Z, "x0": x0}):
        assert_array_equal(vectors(content).x0, np.broadcast_to(x0, Z.shape))


def test_null_stands_for_a_whole_item():
    assert_array_equal(vectors("[[0.5], null]").values, [[0.5], [np.nan]])
