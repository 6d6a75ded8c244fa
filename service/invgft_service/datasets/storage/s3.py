"""Storage in S3. A file waits in the temporary folder until it is whole, and is then sent."""

import errno
import io
import os
import tempfile
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, Any

import botocore.config
import botocore.session
import pyarrow as pa
from botocore import exceptions

from invgft_service.datasets.storage.backend import FileInfo, Wanted

LARGEST_PUT = 1 << 30  # S3 takes up to 5 GB in one request, which leaves nothing behind if it fails
PIECE_BYTES = 64 << 20  # of a larger file

_SPOOLED_BYTES = 1 << 20
_TAIL_BYTES = 1 << 16  # fetched on opening: most footers, and all of a small file
_CONNECTIONS = 64
_PATIENCE = 60  # seconds without a byte
_ERRNO = {
    401: errno.EACCES,
    403: errno.EACCES,
    404: errno.ENOENT,
    408: errno.EAGAIN,
    409: errno.EAGAIN,  # two conditional writes met
    412: errno.EEXIST,
    416: errno.ERANGE,
    429: errno.EAGAIN,
    501: errno.ENOSYS,
    507: errno.ENOSPC,
}


class S3:
    """The `Backend` for paths of the form bucket/key."""

    def info(self, path: str) -> FileInfo | None:
        if "/" not in path:
            return None
        try:
            reply = _call("head_object", path)
        except FileNotFoundError:
            return None
        return _info(path.rpartition("/")[2], reply["ContentLength"], reply)

    def is_folder(self, path: str) -> bool:
        return bool(next(_pages("list_objects_v2", path, MaxKeys=1)).get("Contents"))

    def names(self, path: str) -> list[str]:
        keys = []
        for page in _pages("list_objects_v2", path, Delimiter="/"):
            keys += [each["Key"] for each in page.get("Contents", ())]
            keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        return [name for key in keys if (name := _below(path, key).removesuffix("/"))]

    def files(
        self, path: str, wanted: Wanted, check_link: Callable[[str], None]
    ) -> Iterator[FileInfo]:
        for page in _pages("list_objects_v2", path):
            for each in page.get("Contents", ()):
                name = _below(path, each["Key"])
                if not each["Key"].endswith("/") and wanted(name, False):
                    yield _info(name, each["Size"], each)

    def open(self, path: str, mapped: bool) -> pa.NativeFile:
        return pa.PythonFile(_Download(path), mode="r")

    @contextmanager
    def create(self, path: str, replace: bool, folders: bool) -> Iterator[IO[bytes]]:
        with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES) as file:
            yield file
            try:
                _upload(path, file, {} if replace else {"IfNoneMatch": "*"})
            except FileExistsError:
                pass
            except OSError as error:
                if error.errno != errno.ENOSYS:
                    raise
                if self.info(path) is None:  # this store has no conditional writes
                    _upload(path, file, {})

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            _call("delete_object", path)

    def remove_folder(self, path: str) -> None:
        for page in list(_pages("list_objects_v2", path)):
            for each in page.get("Contents", ()):
                self.remove(f"{path}/{_below(path, each['Key'])}")

    def tidy(self, path: str, names: Container[str]) -> None:
        with suppress(PermissionError, FileNotFoundError):  # listing uploads is a right of its own
            for page in _pages("list_multipart_uploads", path):
                for each in page.get("Uploads", ()):
                    if (name := _below(path, each["Key"])) in names:
                        _call("abort_multipart_upload", f"{path}/{name}", UploadId=each["UploadId"])


class _Download(io.RawIOBase):
    """An object as a seekable file. All reads see the version that was opened."""

    def __init__(self, path: str) -> None:
        self._path, self._position = path, 0
        self._tail, self._size, self._etag = b"", 0, ""
        try:
            reply = _call("get_object", path, Range=f"bytes=-{_TAIL_BYTES}")
        except OSError as error:
            if error.errno == errno.ERANGE:  # it is empty
                return
            raise
        self._tail, self._etag = reply["Body"], reply["ETag"]
        self._size = int(reply.get("ContentRange", "").rpartition("/")[2] or len(self._tail))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, in_tail = self._position, self._size - len(self._tail)
        end = self._position = self._size if size < 0 else min(start + size, self._size)
        if start >= in_tail or start >= end:
            return self._tail[start - in_tail : end - in_tail]
        try:
            reply = _call(
                "get_object", self._path, Range=f"bytes={start}-{end - 1}", IfMatch=self._etag
            )
        except FileExistsError:
            raise OSError(errno.ESTALE, "It was replaced while it was read") from None
        return bytes(reply["Body"])


def _upload(path: str, file: IO[bytes], condition: dict[str, str]) -> None:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if size <= LARGEST_PUT:
        _call("put_object", path, Body=file, ContentLength=size, **condition)
        return
    upload = {"UploadId": _call("create_multipart_upload", path)["UploadId"]}
    try:
        pieces = []
        for number, piece in enumerate(iter(lambda: file.read(PIECE_BYTES), b""), 1):
            reply = _call("upload_part", path, PartNumber=number, Body=piece, **upload)
            pieces.append({"PartNumber": number, "ETag": reply["ETag"]})
        listed = {"Parts": pieces}
        _call("complete_multipart_upload", path, MultipartUpload=listed, **upload, **condition)
    except BaseException:
        with suppress(OSError):  # its pieces are billed until then; `tidy` tries again
            _call("abort_multipart_upload", path, **upload)
        raise


def _info(name: str, size: int, reply: dict[str, Any]) -> FileInfo:
    """Whole seconds, since some stores give more in a listing than for one object."""
    seconds = int(reply["LastModified"].timestamp())
    return FileInfo(name, size, seconds * 10**9, reply.get("ETag", "").strip('"'))


def _below(folder: str, key: str) -> str:
    return key[len(f"{folder}/".partition("/")[2]) :]


def _call(action: str, path: str, **arguments: Any) -> dict[str, Any]:
    bucket, _, key = path.partition("/")
    with _as_os_error():
        reply: dict[str, Any] = getattr(_client(), action)(Bucket=bucket, Key=key, **arguments)
        if "Body" in reply:
            reply["Body"] = reply["Body"].read()
    return reply


def _pages(action: str, folder: str, **arguments: Any) -> Iterator[dict[str, Any]]:
    bucket, _, prefix = f"{folder}/".partition("/")
    with _as_os_error():
        pages = _client().get_paginator(action)
        yield from pages.paginate(Bucket=bucket, Prefix=prefix, **arguments)


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Only trouble at the store or on the way may pass. A refusal, as of a token, will not."""
    try:
        yield
    except exceptions.ClientError as error:
        status, said = error.response["ResponseMetadata"]["HTTPStatusCode"], error.response["Error"]
        passing = status >= 500 or said.get("Code") in ("RequestTimeout", "InternalError")
        number = _ERRNO.get(status, errno.EAGAIN if passing else errno.EINVAL)
        raise OSError(number, f"S3 says {said.get('Code')} ({said.get('Message')})") from None
    except (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
    ) as error:
        raise OSError(errno.EAGAIN, str(error)) from None
    except exceptions.BotoCoreError as error:
        raise OSError(errno.EINVAL, str(error)) from None


def _client() -> Any:
    return _client_for(os.environ.get("AWS_REGION"), os.environ.get("AWS_ENDPOINT_URL"))


@cache
def _client_for(region: str | None, endpoint: str | None) -> Any:
    """It takes its keys from wherever the AWS tools do."""
    settings = botocore.config.Config(
        read_timeout=_PATIENCE,
        retries={"mode": "standard"},
        max_pool_connections=_CONNECTIONS,
        # Many stores other than Amazon's know no checksums. TLS or the signature guards the bytes.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    return botocore.session.Session().create_client("s3", region, config=settings)
