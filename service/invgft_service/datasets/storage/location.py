"""A file or a folder, on disk or in S3, and whether it may be touched."""

import os
import posixpath
import re
from collections.abc import Container
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import pyarrow as pa

from invgft import InvalidInput
from invgft_service.datasets.storage.backend import Backend, FileInfo, Wanted
from invgft_service.datasets.storage.disk import Disk
from invgft_service.datasets.storage.errors import Forbidden
from invgft_service.formats.codec import Buffer


@dataclass(frozen=True)
class Location:
    """An absolute path, or a bucket with a key, and the roots that it must stay under.

    The methods that touch storage raise Forbidden or OSError. See `retrying`.
    """

    path: str
    on_disk: bool
    roots: tuple["Location", ...] | None = None  # None allows any location

    @classmethod
    def parse(cls, text: str, roots: tuple["Location", ...] | None = None) -> Self:
        """The location for a path or a URI. Nothing is touched yet."""
        scheme, found, path = text.partition("://")
        if not found:
            scheme, path = "file", text
        if scheme not in ("file", "s3") or "\0" in path:
            raise InvalidInput(f"Cannot use {text!r:.200}. Pass a path, or a URI with s3://.")
        if scheme == "file":
            if not Path(path).is_absolute():
                raise InvalidInput(f"The path {text!r:.200} must be absolute.")
            return cls(Path(path).as_posix(), True, roots)
        if not re.fullmatch(r"[\w.-]+(/.*)?", path) or re.search(r"\?[a-z_]{5,}=", path):
            raise InvalidInput(
                "An S3 URI is s3://bucket/key and no more. "
                "Keys, region and endpoint come from the AWS_* variables of the environment."
            )
        if "//" in path.rstrip("/"):
            raise InvalidInput(
                f"{text!r:.200} has a doubled /, which in S3 names another key than a single one. "
                "Leave it out, or name the folder above it."
            )
        return cls(posixpath.normpath(f"/{path}")[1:], False, roots)

    def __str__(self) -> str:
        return self.path if self.on_disk else f"s3://{self.path}"

    def __truediv__(self, name: str) -> Self:
        path = f"{self.path.removesuffix('/')}/{name}" if name else self.path
        return type(self)(path, self.on_disk, self.roots)

    def resolved(self) -> Self:
        """The same location, with no links and no `..` in its path."""
        if not self.on_disk:
            return self
        return type(self)(Path(os.path.realpath(self.path)).as_posix(), True, self.roots)

    def is_under(self, folder: "Location") -> bool:
        """Whether this is `folder` or in it, wherever their links lead."""
        inner, outer = self.resolved().path, folder.resolved().path.rstrip("/")
        if not self.on_disk and ".." in inner.split("/"):  # which some stores resolve
            return False
        return self.on_disk == folder.on_disk and f"{inner}/".startswith(f"{outer}/")

    def check(self) -> None:
        """Raise Forbidden unless this is under one of the roots."""
        if self.roots is not None and not any(self.is_under(root) for root in self.roots):
            raise Forbidden(f"{self!s:.300} is not under one of the service's storage_roots.")

    def info(self) -> FileInfo | None:
        """The file here, or None if there is a folder or nothing."""
        return self._backend().info(self.path)

    def is_folder(self) -> bool:
        """Whether there is a folder here."""
        return self._backend().is_folder(self.path)

    def names(self) -> list[str]:
        """The files and folders directly in this one, sorted. A missing folder has none."""
        return sorted(self._backend().names(self.path))

    def files(self, wanted: Wanted = lambda name, is_folder: True) -> list[FileInfo]:
        """The `wanted` files at any depth, sorted by name. A missing folder has none."""
        return sorted(self._backend().files(self.path, wanted, lambda link: (self / link).check()))

    def open(self, mapped: bool = False) -> pa.NativeFile:
        """The file for reading. On disk it may be `mapped` into memory."""
        return self._backend().open(self.path, mapped)

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """Up to `size` bytes of the file, or by default all that follow."""
        with self.open() as file:
            left = file.size() - offset
            return (
                file.read_at(left if size is None else min(size, left), offset) if left > 0 else b""
            )

    def create(
        self, replace: bool = False, folders: bool = True
    ) -> AbstractContextManager[IO[bytes]]:
        """A file to fill, which appears here whole and durable when the block ends, or not at all.

        A file that is here by then stays, unless it is to be replaced. Without `folders`, a missing
        folder on disk is an error, so that a late writer cannot bring a deleted one back.
        """
        return self._backend().create(self.path, replace, folders)

    def write(self, content: Buffer, replace: bool = False, folders: bool = True) -> None:
        """`create` a file with this content."""
        with self.create(replace, folders) as file:
            file.write(content)

    def remove(self) -> None:
        """Delete the file, if it is there."""
        self._backend().remove(self.path)

    def remove_folder(self) -> None:
        """Delete the folder with all that it holds, if it is there."""
        self._backend().remove_folder(self.path)

    def tidy(self, names: Container[str]) -> None:
        """Delete what killed writers of the files with these `names` have left in this folder.

        A name that ends in / is a folder, which goes if it is empty.
        """
        self._backend().tidy(self.path, names)

    def _backend(self) -> Backend:
        self.check()
        if self.on_disk:
            return Disk()
        from invgft_service.datasets.storage.s3 import S3  # botocore takes long to load

        return S3()
