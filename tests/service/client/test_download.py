"""A download is whole, unchanged and in the format of its name, or it is an error."""

import zlib

import pytest

import invgft
from invgft_service.client import ServiceError
from tests.service.client.test_recovery import pauses, scripted  # noqa: F401 (fixtures)

CONTENT = bytes(range(9))
TAG = f'"9-{zlib.crc32(CONTENT):08x}"'
BROKEN = (200, {"Content-Length": 9, "ETag": TAG}, CONTENT[:3])


@pytest.fixture
def server(scripted, pauses):  # noqa: F811
    return scripted


def part(start, stop, size=9, **headers):
    return 206, {"Content-Range": f"bytes {start}-{stop - 1}/{size}"} | headers, CONTENT[start:stop]


@pytest.mark.parametrize(
    "replies",
    [
        [BROKEN, part(3, 5), part(5, 6), part(6, 9)],
        [BROKEN, part(3, 5, size="*"), part(5, 9, size="*")],
        [(200, {"Content-Length": 9, "ETag": '"a"'}, CONTENT[:3]), part(3, 5), part(5, 9)],
        [(200, {"ETag": TAG}, CONTENT[:4]), part(4, 9)],
    ],
    ids=["short ranges", "no size", "a proxy's own tag", "a proxy that hides the break"],
)
def test_a_reply_that_is_short_is_followed_by_the_rest(server, replies):
    server.replies = list(replies)
    assert server.client.result("1") == CONTENT


@pytest.mark.parametrize(
    "replies",
    [
        [BROKEN, part(3, 9, ETag='"another"')],
        [BROKEN, (206, {"Content-Range": "bytes 3-8/9"}, bytes(6))],
        [BROKEN, part(3, 3), part(3, 3)],
        [(200, {"ETag": TAG}, CONTENT[::-1])],
        [(200, {"ETag": f"W/{TAG}"}, CONTENT[:4])] * 2,
        [(204, {}, b"")],
    ],
    ids=["another result", "a wrong range", "an empty range", "changed", "always short", "nothing"],
)
def test_wrong_bytes_are_an_error_and_leave_no_file(server, tmp_path, replies):
    server.replies = list(replies)
    with pytest.raises(ServiceError, match="Check the proxy"):
        server.client.download("1", tmp_path / "result.npz")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options", "asked"),
    [
        ("x.csv", {}, "result?format=csv"),
        ("x.2024.XLSX", {}, "result?format=xlsx"),
        ("x.html", {}, "report"),
        ("x.dat", {"format": "tsv"}, "result?format=tsv"),
        ("x", {}, "result"),
    ],
)
def test_the_ending_chooses_the_format(server, tmp_path, name, options, asked):
    server.replies = [(200, {}, b"to a path"), (200, {}, b"to a stream")]
    server.client.download("1", tmp_path / name, **options)
    assert (tmp_path / name).read_bytes() == b"to a path"
    with (tmp_path / name).open("wb") as stream:
        server.client.download("1", stream, **options)
    assert [path.rstrip("?") for path, *_ in server.seen] == [f"/jobs/1/{asked}"] * 2


@pytest.mark.parametrize("name", ["x.xls", "x.csv.gz"])
def test_an_unknown_ending_is_refused(server, tmp_path, name):
    with pytest.raises(invgft.InvalidInput, match="ending"):
        server.client.download("1", tmp_path / name)
