"""Tables as people keep them: by the command, over HTTP, as a job, and as a DataFrame."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.linalg
from numpy.testing import assert_allclose
from pyarrow import parquet

from tests.service.jobs import calls

pytestmark = pytest.mark.slow

TABLES = Path(__file__).parents[2] / "tables"
LABELS = ["oil", "copper", "wheat", "gold"]
Z = pd.read_csv(TABLES / "z.csv", index_col=0)
MATRIX = pd.read_csv(TABLES / "matrix.csv", index_col=0)
FIRST_C = [0.5416, 0.2349, -0.2068, 0.3287, 0.0194, -0.3351]
MATRIX_Z = [0.5808, 0.1082, -0.1726, 0.3487, 0.1857, -0.2999]


def table(name):
    return (TABLES / name).read_bytes()


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def upper(matrices):
    return np.asarray(matrices)[..., *np.triu_indices(np.shape(matrices)[-1], 1)]


def correlations(answer):
    """Those of an answer, with its variables in the order of LABELS."""
    places = [answer["labels"].index(label) for label in LABELS]
    return np.array(answer["C"])[..., places, :][..., places]


@pytest.fixture(params=["command", "http", "job"])
def send(request, invgft_command):
    """Gives the fields of the answer, with all that was `said` and whether all was `ok`."""

    def by_command(operation, content, **options):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        ran = invgft_command(operation, "--format=json", *flags, stdin=content)
        return json.loads(ran.out or "{}") | {"said": ran.err, "ok": ran.code == 0}

    def by_service(operation, content, **options):
        service, notes = request.getfixturevalue("service"), []
        if request.param == "http":
            headers = {"Content-Type": "text/csv"}
            reply = service.http.post(operation, content=content, params=options, headers=headers)
        elif (reply := calls.post(service, content, operation, **options)).is_success:
            notes = calls.finish(service, reply.json()["id"])["notes"]
            reply = calls.result(service, reply.json()["id"], format="json")
        assert reply.status_code in (200, 422)
        fields = reply.json()
        said = [fields.get("detail", ""), *np.ravel(fields.get("reason", "")), *notes]
        said = " ".join([*said, *fields.get("notes", ())])
        return fields | {"said": said, "ok": fields.get("failed") == 0}

    return by_command if request.param == "command" else by_service


only_the_command = pytest.mark.parametrize("send", ["command"], indirect=True)


def with_row(frame, name, row):
    return pd.concat([frame, pd.DataFrame([row], [name], frame.columns)]).rename_axis(
        frame.index.name
    )


def check_as_z(answer):
    assert answer["ok"], answer["said"]
    C = correlations(answer)
    assert_allclose(upper(C[0]), FIRST_C, atol=5e-5)
    assert_allclose([upper(scipy.linalg.logm(each)) for each in C], Z, atol=1e-12, strict=True)


def check_as_matrix(answer):
    assert answer["ok"] and answer["labels"] == LABELS, answer["said"]
    assert_allclose(answer["z"], MATRIX_Z, atol=5e-5, strict=True)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("z-prefixed-names.csv", ""),
        ("z-two-header-rows.csv", ""),
        ("z-units-row.csv", "unit"),
        ("z-long-dated.csv", ""),
        ("z-total-row.csv", "'Total'"),
    ],
)
def test_the_same_vectors(send, name, note):
    check_as_z(answer := send("inverse", table(name)))
    assert note in answer["said"]
    assert list(answer["keys"].values()) == [[*"1234"] if "prefixed" in name else list(Z.index)]


FUNDS = Z.set_axis([*"ABCD"]).rename_axis("fund")
LONG_Z = Z.rename_axis(columns="pair").stack().rename("z").reset_index()
SIDES = LONG_Z.pair.str.split(":", expand=True).set_axis(["from", "to"], axis=1)
OTHER_Z = {
    "a mean": with_row(Z, "Mean", Z.mean()).to_csv(),
    "a total in another language": with_row(Z, "Summe", Z.sum().round(2)).to_csv(),
    "a total of named rows": with_row(FUNDS, "Total", FUNDS.sum()).to_csv(),
    "a total column": with_row(Z, "Total", Z.sum()).T.to_csv(),
    "dashes for units": Z.to_csv().replace("\n", "\n,-,-,-,-,-,-\n", 1),
    "volatilities": Z.assign(**{f"vol_{label}": 0.2 for label in LABELS}).to_csv(),
    "both triangles": Z.join(Z.rename(columns=lambda x: ":".join(x.split(":")[::-1]))).to_csv(),
    "brackets": Z.rename(columns=lambda x: f"z[{x.replace(':', ',')}]").to_csv(),
    "tuples": Z.rename(columns=lambda x: str(tuple(x.split(":")))).to_csv(),
    "a suffix": Z.rename(columns=lambda x: f"{x.replace(':', '_')}_z").to_csv(),
    "merged header cells": saved(Z.set_axis(pd.MultiIndex.from_frame(SIDES[:6]), axis=1).to_excel),
    "long, with errors": LONG_Z.assign(se=np.linspace(0.1, 0.2, 24)).to_csv(),
    "long, in two columns": SIDES.join(LONG_Z[["z", "date"]]).to_csv(index=False),
    "long, stacked by pandas": Z.stack().to_csv(),
    "long, with merged cells": saved(LONG_Z.set_index(["date", "pair"]).to_excel),
    "long, under a title": "Sample,250,\n" + LONG_Z.to_csv(index=False),
}


@only_the_command
@pytest.mark.parametrize("case", OTHER_Z)
def test_other_tables_of_the_same_vectors(send, case):
    check_as_z(send("inverse", OTHER_Z[case]))


@only_the_command
def test_a_total_that_is_no_sum_stays_an_item(send):
    answer = send("inverse", with_row(FUNDS, "Total", FUNDS.iloc[0] + 0.1).to_csv())
    assert answer["keys"] == {"fund": [*"ABCD", "Total"]} and "as an item" in answer["said"]


def test_one_long_z(send):
    assert_allclose(upper(correlations(send("inverse", table("z-long.csv")))), FIRST_C, atol=5e-5)


@pytest.mark.parametrize(
    ("name", "count", "first", "keys"),
    [
        ("z-beside-other-numbers.csv", 1, [0.5310, 0.0525, -0.1873], "date weight vol beta"),
        ("z-sampler-output.csv", 4, [0.5310, 0.0525, -0.1873], "lp__ accept_stat__"),
        ("z-draws-with-chain.csv", 4, [0.5441], ".chain .iteration .draw"),
    ],
)
def test_other_columns_are_keys(send, name, count, first, keys):
    answer = send("inverse", table(name))
    assert len(answer["C"]) == count
    assert_allclose(upper(answer["C"][0]), first, atol=5e-5, strict=True)
    assert " ".join(answer["keys"]).startswith(keys)
    assert f"'{keys.split()[1]}'" in answer["said"]


@only_the_command
def test_a_number_for_each_variable_is_not_taken_for_one_more_variable(send):
    frame = Z.rename(columns=lambda name: name.replace(":", "_"))
    content = frame.assign(**{f"vol_{label}": 0.2 for label in LABELS}).to_csv()
    assert "option n to 5 for the first reading, or to 4" in send("inverse", content)["said"]
    check_as_z(send("inverse", content, n=4))
    assert send("inverse", content, n=5)["labels"] == [*LABELS, "vol"]


def test_a_stem_picks_one_of_several_families(send):
    content = b"mu.1,mu.2,mu.3,theta.3,theta.1,theta.2\n.5,.5,.5,-0.23,0.61,0.12\n"
    assert "--column" in send("inverse", content)["said"]
    answer = send("inverse", content, column="theta")
    assert_allclose(upper(answer["C"][0]), [0.5310, 0.0525, -0.1873], atol=5e-5)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("matrix-units-row.csv", "unit"),
        ("matrix-missing-diagonal.csv", ""),
        ("matrix-two-header-rows.csv", ""),
        ("matrix-long.csv", ""),
        ("matrix-under-statistics.csv", "Set aside"),
        ("matrix-ruled.txt", ""),
    ],
)
def test_the_same_matrix(send, name, note):
    check_as_matrix(answer := send("forward", table(name)))
    assert note in answer["said"]


def drawn(bar, rule, edge=""):
    rows = [["", *LABELS], *([label, *map(str, row)] for label, row in MATRIX.iterrows())]
    head, *body = (f"{edge} {f' {bar} '.join(row)} {edge}" for row in rows)
    return "\n".join([rule, head, rule, *body, rule])


MELTED = MATRIX.rename_axis(index="a", columns="b").stack().rename("value").reset_index()
TOTALLED = MATRIX.assign(Total=MATRIX.sum())
OTHER_MATRICES = {
    "long, all of it": MELTED.to_csv(index=False),
    "long, both triangles": MELTED.query("a != b").to_csv(),
    "long, with the diagonal": MELTED[np.tri(4, dtype=bool).T.ravel()].to_csv(index=False),
    "long, with tests": MELTED.rename(columns={"value": "r"}).assign(n=250, p=0.01).to_csv(),
    "long, by pandas": MATRIX.stack().to_csv(),
    "a total row": with_row(MATRIX, "Total", MATRIX.sum()).to_csv(),
    "totals both ways": with_row(TOTALLED, "Total", TOTALLED.sum()).to_csv(),
    "a mean and a deviation": MATRIX.assign(M=3.5, SD=1.25)[["M", "SD", *LABELS]].to_csv(),
    "dashes for units": MATRIX.to_csv().replace("\n", "\n-,-,-,-,-\n", 1),
    "dashes on the diagonal": MATRIX.replace(1, np.nan).to_csv(na_rep="-"),
    "a code fence": f"```csv\n{MATRIX.to_csv()}```\n",
    "markdown": drawn("|", "|---|---:|---:|---:|---:|", "|"),
    "a grid": drawn("|", "+=====+=====+=====+=====+=====+", "|"),
    "boxes": drawn("\u2506", "\u251c" + "\u2500" * 30 + "\u2524", "\u2502"),
}


@only_the_command
@pytest.mark.parametrize("case", OTHER_MATRICES)
def test_other_tables_of_the_same_matrix(send, case):
    check_as_matrix(send("forward", OTHER_MATRICES[case]))


def test_columns_named_by_both_indices_are_a_batch(send):
    answer = send("forward", table("matrices-named-vech.csv"))
    assert answer["labels"] == LABELS[:3] and np.shape(answer["z"]) == (4, 3)
    first = [[1, 0.541583, 0.234918], [0.541583, 1, 0.328711], [0.234918, 0.328711, 1]]
    assert_allclose(answer["z"][0], upper(scipy.linalg.logm(first)), atol=1e-12)


FLAT = pd.read_csv(TABLES / "matrices-flat.csv").to_numpy()
VECH = FLAT[:, np.tri(4, dtype=bool).T.ravel()]


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (table("matrices-flat.csv"), "flat"),
        (pd.DataFrame(VECH, Z.index).to_csv(header=False).encode(), "vech"),
        (saved(np.save, VECH), "vech"),
    ],
    ids=["flat", "dated vech", "vech in NPY"],
)
def test_a_matrix_in_each_row_needs_its_layout(send, content, layout):
    assert f"--layout {layout}" in send("forward", content)["said"]
    assert_allclose(send("forward", content, layout=layout)["z"], Z, atol=1e-5)


@only_the_command
def test_columns_with_two_subscripts_need_no_layout(send):
    names = [f"C.{i}.{j}" for j in "1234" for i in "1234"]
    content = pd.DataFrame(FLAT, columns=names).assign(lp__=-7.5).sort_index(axis=1).to_csv()
    assert_allclose(send("forward", content)["z"], Z, atol=1e-5)


def uncalculated():
    book = openpyxl.Workbook()
    book.active.append([0.6, "=A1/3", "=A1/2"])
    return saved(book.save)


LONG = table("matrix-long.csv")
FEW = np.corrcoef(np.random.default_rng(4).normal(size=(10, 5)))
REFUSED = {
    "a diagonal": ("inverse", table("matrices-named-vech.csv"), ["oil_oil", "diagonal"]),
    "a formula": ("inverse", uncalculated(), ["B1", "never calculated"]),
    "a missing cell": ("inverse", table("z.csv").replace(b"0.58", b""), ["oil:copper is missing"]),
    "a missing pair": (
        "forward",
        LONG.replace(b"oil,gold,-0.14\n", b""),
        ["oil", "gold", "missing"],
    ),
    "a contradiction": ("forward", LONG + b"gold,oil,0.3\n", ["oil:gold", "line 4", "line 8"]),
    "deviations": (
        "forward",
        table("matrix-deviations-on-diagonal.csv"),
        ["covariance", "standard deviations"],
    ),
    "a factor": ("forward", table("cholesky-factor.csv"), ["Cholesky factor"]),
    "few observations": ("forward", saved(np.savetxt, FEW), ["shrinkage"]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_its_cause(send, case):
    operation, content, words = REFUSED[case]
    answer = send(operation, content)
    assert not answer["ok"] and all(word in answer["said"] for word in words), answer["said"]


@only_the_command
@pytest.mark.parametrize(
    ("operation", "content", "words"),
    [
        ("inverse", Z.iloc[:, :3].to_csv(), "none for copper:wheat"),
        ("inverse", "z1,z2,z4\n.1,.2,.3\n", "3 does not follow 2"),
        ("inverse", LONG_Z.drop(7).to_csv(index=False), "2025-03-04: oil:wheat is missing"),
        ("inverse", LONG_Z[["date", "z"]].to_csv(index=False), "names their pairs"),
        ("inverse", LONG_Z.to_csv(index=False).replace("0.61", "?"), "Line 2, column 3"),
        ("inverse", LONG, "meant for forward"),
        ("inverse", "name,mean,sd,q5\nz[1],.1,.2,.3\nz[2],.1,.2,.3\nz[3],.1,.2,.3\n", "--column"),
        ("forward", table("z-long.csv"), "meant for inverse"),
        ("forward", MATRIX[:3].to_csv(), "no row for 'gold'"),
        ("forward", MATRIX.iloc[:, :3].to_csv(), "no column for 'gold'"),
        ("forward", MELTED.assign(p=0.5).rename(columns={"value": "x"}).to_csv(), "--column"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_incomplete_or_ambiguous_is_refused(send, operation, content, words):
    answer = send(operation, content)
    assert not answer["ok"] and words in answer["said"], answer["said"]


def test_shrinkage_is_the_remedy_for_few_observations(send):
    answer = send("forward", saved(np.savetxt, FEW), shrinkage=0.1)
    assert_allclose(answer["z"], upper(scipy.linalg.logm(0.9 * FEW + 0.1 * np.eye(10))), atol=1e-12)


@only_the_command
def test_a_repair_warns_that_z_depends_on_its_floor(send):
    assert (
        "depends strongly on floor"
        in send("forward", saved(np.save, FEW), repair="nearest")["said"]
    )


def test_a_z_that_is_rounding_noise_is_called_so(send):
    data = np.random.default_rng(0).normal(5, 1, (3, 250)).astype(np.float32)
    C = np.corrcoef(np.vstack([data, data.sum(axis=0)]))
    assert 2e-15 < np.linalg.eigvalsh(C)[0] < 1e-13
    assert "rounding noise" in send("forward", saved(np.savetxt, C))["said"]


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("tables/matrix.csv", content)
        archive.writestr("__MACOSX/._matrix.csv", b"\0")
    return stream.getvalue()


def mat_7_3():
    """As MATLAB lays it out: transposed, with text as code units and cells as references."""
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:

        def variable(name, kind, values):
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        codes = {label: np.array([[ord(c)] for c in label], np.uint16) for label in LABELS}
        cells = [[variable(f"#refs#/{label}", "char", codes[label])] for label in LABELS]
        variable("labels", "cell", np.array(cells, h5py.ref_dtype))
        variable("C", "double", MATRIX.to_numpy())
    return b"MATLAB 7.3 MAT-file".ljust(512, b"\0") + stream.getvalue()[512:]


CONTAINERS = {
    "gzip": gzip.compress(table("matrix.csv")),
    "bzip2": bz2.compress(table("matrix.csv")),
    "xz": lzma.compress(saved(MATRIX.to_parquet)),
    "zip": zipped(table("matrix.csv")),
    "MAT 4": saved(scipy.io.savemat, {"C": MATRIX.to_numpy(), "labels": LABELS}, format="4"),
    "MAT 7.3": mat_7_3(),
}


@pytest.mark.parametrize("send", ["command", "job"], indirect=True)
@pytest.mark.parametrize("case", CONTAINERS)
def test_a_container_is_opened(send, case):
    check_as_matrix(send("forward", CONTAINERS[case]))


@pytest.mark.parametrize("way", ["command", "job"])
def test_typed_keys_keep_their_types_in_parquet(way, invgft_command, request):
    count = 1500  # beyond the sample
    moments = np.datetime64("2024-03-30", "ns") + np.arange(count) * 3_600_000_000_001
    keys = {
        "id": pa.array([2**62 + i if i % 7 != 1 else None for i in range(count)], pa.int64()),
        "date": pa.array([datetime.date(2024, 1, 1) + datetime.timedelta(i) for i in range(count)]),
        "time": pa.array(moments, pa.timestamp("ns", "Europe/Zurich")),
        "naive": pa.array(moments.astype("M8[h]").astype("M8[us]")),
        "weight": pa.array(np.linspace(0, 1, count, dtype=np.float32)),
        "fund": pa.array(["007"] * count),
    }
    parquet.write_table(pa.table(keys | {"a:b": np.full(count, 0.5)}), source := io.BytesIO())
    if way == "command":
        content = invgft_command("inverse", "--format=parquet", stdin=source.getvalue()).data
    else:
        service = request.getfixturevalue("service")
        job = calls.submit(service, source.getvalue())
        content = calls.result(service, job, format="parquet").content
    stacked = parquet.read_table(io.BytesIO(content))
    back = invgft_command("forward", "--format=parquet", stdin=content).data
    for result in stacked[::2], parquet.read_table(io.BytesIO(back)):
        assert result.select(list(keys)).schema == pa.table(keys).schema
        assert result.select(list(keys)).to_pydict() == pa.table(keys).to_pydict()
