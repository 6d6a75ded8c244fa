"""The command, run in this process."""

import io
import sys
from typing import NamedTuple

import pytest

from invgft_service.cli import main


class Ran(NamedTuple):
    code: int
    data: bytes
    err: str

    @property
    def out(self):
        return self.data.decode()


@pytest.fixture
def invgft_command(capsysbinary, monkeypatch, tmp_path):
    """Runs `invgft ARGUMENTS` in an empty folder, with the bytes of `stdin` piped in."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=b""):
        content = stdin.encode() if isinstance(stdin, str) else stdin
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        out, err = capsysbinary.readouterr()
        return Ran(exit.value.code, out, err.decode())

    return run
