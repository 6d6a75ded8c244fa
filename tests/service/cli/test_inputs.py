"""Matrices and vectors as people send them, through the command line and over HTTP."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow

LABELS = ["stocks", "bonds", "gold", "oil"]
RETURNS = pd.DataFrame(
    np.random.default_rng(3).normal(size=(12, 4)),
    pd.date_range("2024-01-01", periods=12, name="date"),
    LABELS,
)
FRAME = RETURNS.corr()
C = FRAME.to_numpy()
Z = np.array([[0.6, 0.2, -0.3], [0.1, -0.4, 0.25]])


def z_of(matrix):
    return scipy.linalg.logm(matrix)[np.triu_indices(len(matrix), 1)]


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def document(**members):
    return json.dumps(members, default=np.ndarray.tolist)


@pytest.fixture(params=["command", "http"])
def send(request, invgft_command):
    """Gives the fields of the answer, with all that was `said` and whether all was `ok`."""

    def by_command(operation, content, **options):
        flags = [
            f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
            for name, value in options.items()
        ]
        ran = invgft_command(operation, "--format=json", *flags, stdin=content)
        assert ran.code in (0, 2)
        return json.loads(ran.out or "{}") | {"said": ran.err, "ok": ran.code == 0}

    def over_http(operation, content, **options):
        # JSON goes with the type that curl -d gives it.
        kind = "text/csv" if content[:1] != "{" else "application/x-www-form-urlencoded"
        reply = request.getfixturevalue("service").http.post(
            f"/{operation}",
            content=content,
            params=options,
            headers={"Content-Type": "application/x-npy" if isinstance(content, bytes) else kind},
        )
        assert reply.status_code in (200, 422)
        fields = reply.json()
        said = [
            fields.get("detail", ""),
            *np.ravel(fields.get("reason", "")),
            *fields.get("notes", ()),
        ]
        return fields | {"said": " ".join(said), "ok": fields.get("failed") == 0}

    return by_command if request.param == "command" else over_http


def changed(cells):
    matrix = C.copy()
    for cell, value in cells.items():
        matrix[cell] = value
    return matrix


def three(a, b, c):
    return np.array([[1, a, b], [a, 1, c], [b, c, 1]])


def r_table(frame, separator):
    lines = [separator.join(f'"{name}"' for name in [""] * (separator == ",") + list(frame))]
    lines += [separator.join([f'"{name}"', *map(str, row)]) for name, row in frame.iterrows()]
    return "\n".join(lines) + "\n"


SINGLE = C.astype(np.float32)
SINGLE[0, 1] = np.nextafter(SINGLE[1, 0], np.float32(1))
LOWER = FRAME.where(np.tri(4, dtype=bool))
RAGGED = "\n".join(" ".join(map(str, row[: i + 1])) for i, row in enumerate(C))
NUMBERED = pd.DataFrame(C, ["1", "2", "3", "4"], ["X1", "X2", "X3", "X4"])

ACCEPTED = {
    "float32, asymmetric by one ulp": (npy(SINGLE), None, 1e-6),
    "a diagonal just under 1": (document(C=changed({(1, 1): 0.9999999999999999})), None, 1e-14),
    "a diagonal of 1.00001": (document(C=C * 1.00001), None, 1e-14),
    "lower triangle, blank": (LOWER.to_csv(), LABELS, 1e-14),
    "upper triangle, NA": (LOWER.T.to_csv(na_rep="NA"), LABELS, 1e-14),
    "lower triangle, ragged": (RAGGED, None, 1e-14),
    "lower triangle, null": (document(C=LOWER.to_numpy()).replace("NaN", "null"), None, 1e-14),
    "pandas": (FRAME.to_csv(), LABELS, 1e-14),
    "write.csv": (r_table(FRAME, ","), LABELS, 1e-14),
    "write.table": (r_table(FRAME, " "), LABELS, 1e-14),
    "spreadsheet": (FRAME.to_csv(sep=";", decimal=",", index_label="Asset"), LABELS, 1e-14),
    "rows 1, 2 under X1, X2": (r_table(NUMBERED, ","), list(NUMBERED), 1e-14),
    "rows in another order": (FRAME.iloc[[2, 0, 3, 1]].to_csv(), LABELS, 1e-14),
}


@pytest.mark.parametrize("case", ACCEPTED)
def test_a_matrix_is_accepted(send, case):
    content, labels, tolerance = ACCEPTED[case]
    answer = send("forward", content)
    assert answer["ok"], answer["said"]
    assert_allclose(answer["z"], z_of(C), rtol=0, atol=tolerance, strict=True)
    assert answer.get("labels") == labels


def test_the_last_digit_may_be_asymmetric(send):
    answer = send("forward", '{"C": [[1, 0.5], [0.5000000000000001, 1]]}')
    assert_allclose(answer["z"], [np.arctanh(0.5)], rtol=1e-15)


def without_gold(gap):
    return RETURNS.assign(gold=1.0).corr().to_csv(na_rep=gap)


FEW = np.corrcoef(np.random.default_rng(4).normal(size=(10, 5)))
ASYMMETRIC = changed({(1, 3): 0.9, (0, 1): C[0, 1] + 0.01})
REFUSED = {
    "asymmetric": (document(C=ASYMMETRIC), ["not symmetric", "C[1, 3]", "C[3, 1]"]),
    "asymmetric, labelled": (pd.DataFrame(ASYMMETRIC, LABELS, LABELS).to_csv(), ["'bonds', 'oil'"]),
    "covariances": (RETURNS.cov().to_csv(), ["looks like a covariance", "standardize"]),
    "pairwise deletion": (document(C=three(0.9, 0.9, -0.9)), ["smallest eigenvalue is -0.8"]),
    "rounded": (document(C=three(0.9, 0.9, 0.61)), ["smallest eigenvalue is -0.00383", "repair"]),
    "few observations": (npy(FEW), ["singular", "rank is 4 of 10"]),
    "twins": (RETURNS.assign(twin=RETURNS.oil).corr().to_csv(), ["rank is 4 of 5", "'twin'"]),
    **{
        f"a variable of {gap!r}": (without_gold(gap), ["'gold'"])
        for gap in ("", "NaN", "NA", "n/a")
    },
    "other labels": (FRAME.rename(index={"oil": "gas"}).to_csv(), ["'gas'", "'oil'"]),
    "batch last": (npy(np.stack([C] * 3, axis=-1)), ["(4, 4, 3)", "(3, 4, 4)"]),
    "observations": (RETURNS.to_csv(), ["square"]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_matrix_is_refused_by_name(send, case):
    content, words = REFUSED[case]
    answer = send("forward", content)
    assert not answer["ok"] and not any(answer.get("z", ()))
    assert all(word in answer["said"] for word in words), answer["said"]


def test_standardize_takes_covariances(send):
    answer = send("forward", RETURNS.cov().to_csv(), standardize=True)
    assert_allclose(answer["z"], z_of(C), atol=1e-14)


def test_a_repair_says_how_far_it_moved(send):
    given = three(1, 0, 1)
    answer = send("forward", document(C=given), repair="nearest", floor=1e-10)
    repaired = np.array(send("inverse", document(z=answer["z"]))["C"])
    assert_allclose(repaired, three(0.7607, 0.1573, 0.7607), atol=5e-5)
    assert answer["status"] == "repaired"
    assert answer["distance"] == pytest.approx(np.linalg.norm(repaired - given))
    assert np.linalg.eigvalsh(repaired)[0] == pytest.approx(1e-10, rel=1e-3)


@pytest.mark.parametrize("trim", [pd.DataFrame.dropna, pd.DataFrame.copy])
def test_rolling_correlations_are_a_batch_keyed_by_date(send, trim):
    answer = send("forward", trim(RETURNS.rolling(10).corr()).to_csv())
    assert answer["ok"] and answer["labels"] == LABELS
    assert answer["keys"] == {"date": ["2024-01-10", "2024-01-11", "2024-01-12"]}
    assert_allclose(answer["z"], [z_of(RETURNS[i : i + 10].corr()) for i in range(3)], atol=1e-12)


def test_an_option_names_the_batch_axis(invgft_command):
    content = npy(np.stack([C, np.eye(4), C], axis=-1))
    ran = invgft_command("forward", "--batch-axis=last", "--format=json", stdin=content)
    assert_allclose(json.loads(ran.out)["z"], [z_of(C), np.zeros(6), z_of(C)], atol=1e-14)


@pytest.mark.parametrize("length", [4, 5])
@pytest.mark.parametrize("spell", [npy, lambda z: document(z=z), lambda z: ",".join(map(str, z))])
def test_an_impossible_length_names_its_neighbours(send, length, spell):
    answer = send("inverse", spell(np.linspace(0, 0.5, length)))
    assert not answer["ok"] and "3 (n = 3) and 6 (n = 4)" in answer["said"]


DATES = ["2024-01-31", "2024-02-29"]
NAMED = pd.DataFrame(Z, columns=["a", "b", "c"])
BATCHES = {
    "bare": (NAMED.to_csv(header=False, index=False), None),
    "header": (NAMED.to_csv(index=False), None),
    "index": (NAMED.to_csv(), {"index": ["0", "1"]}),
    "index, no header": (NAMED.to_csv(header=False), {"index": ["0", "1"]}),
    "pandas' defaults": (pd.DataFrame(Z).to_csv(), {"index": ["0", "1"]}),
    "pandas' columns": (pd.DataFrame(Z).to_csv(index=False), None),
    "dates": (NAMED.set_axis(DATES).to_csv(index_label="when"), {"when": DATES}),
    "dates, no header": (NAMED.set_axis(DATES).to_csv(header=False), {"index": DATES}),
    "write.table": (r_table(NAMED.set_axis(["1", "2"]), " "), {"index": ["1", "2"]}),
}


@pytest.mark.parametrize("case", BATCHES)
def test_one_z_to_a_row_is_a_batch(send, case):
    content, keys = BATCHES[case]
    answer = send("inverse", content)
    assert answer["ok"] and answer.get("keys") == keys
    assert_allclose([z_of(np.array(matrix)) for matrix in answer["C"]], Z, atol=1e-12)


def test_an_index_is_never_an_element_of_z(send):
    for content in ("0,0.1,0.2\n1,0.3,0.4\n2,0.5,0.6\n", ",a,b\n7,0.1,0.2\n"):
        assert not send("inverse", content)["ok"]
    assert np.shape(send("inverse", "0,.1,.2\n1,.3,.4\n", index_columns=0)["C"]) == (2, 3, 3)


def test_one_column_is_one_z_unless_n_says_otherwise(send):
    content = '"","x"\n"1",0.6\n"2",0.2\n"3",-0.3\n'
    answer = send("inverse", content)
    assert_allclose(z_of(np.array(answer["C"])), Z[0], atol=1e-12)
    assert "as one z" in answer["said"]
    assert "as one z" not in send("inverse", content, n=3)["said"]
    assert_allclose(np.array(send("inverse", content, n=2)["C"])[:, 0, 1], np.tanh(Z[0]))


@pytest.mark.parametrize("content", ['{"z": 0.8675}', '{"z": [0.8675], "tol": [1e-10]}'])
def test_scalars_as_matlab_and_r_send_them(send, content):
    assert_allclose(send("inverse", content)["C"], [[1, np.tanh(0.8675)], [np.tanh(0.8675), 1]])


@pytest.mark.parametrize("gap", ["NaN", "null", '"NA"'])
def test_a_gap_spoils_only_its_row(send, gap):
    answer = send("inverse", f'{{"z": [[0.1, {gap}, 0.3], [0.6, 0.2, -0.3]]}}')
    assert (answer["status"], answer["failed"]) == (["invalid_input", "converged"], 1)
    assert_allclose(z_of(np.array(answer["C"][1])), Z[0], atol=1e-12)


def test_a_typing_error_spoils_only_its_row_and_is_named(send):
    answer = send("inverse", "0.1,0.2,0.3\n0.1,0.2x,0.3\n0.1,0.2\n0.6,0.2,-0.3\n")
    assert answer["converged"] == [True, False, False, True]
    assert "Line 2, column 2 holds '0.2x'" in answer["said"] and "Line 3 has" in answer["said"]


@pytest.mark.parametrize("content", [npy(np.empty((0, 3))), "date,z1,z2,z3\n"])
def test_an_empty_batch_has_an_empty_result(send, content):
    answer = send("inverse", content)
    assert answer["ok"] and answer["C"] == answer["status"] == []


@pytest.mark.parametrize("kind", ["i1", "u8", "f4", ">f8", ">i4"])
def test_any_real_type_and_layout(send, kind):
    z = np.asfortranarray([[1, 0, 2], [0, 1, 0]], kind)
    assert_allclose([z_of(np.array(m)) for m in send("inverse", npy(z))["C"]], z, atol=1e-11)


@pytest.mark.parametrize(
    ("kind", "word"), [(complex, "complex"), (bool, "booleans"), (str, "text"), (object, "objects")]
)
@pytest.mark.parametrize("operation", ["inverse", "forward"])
def test_other_types_are_refused(send, operation, kind, word):
    answer = send(operation, npy(np.eye(3).astype(kind)))
    assert not answer["ok"] and word in answer["said"]
