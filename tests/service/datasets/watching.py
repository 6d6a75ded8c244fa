"""Runs whose every call of storage can be failed, or held up while another run goes on."""

import errno
from contextlib import contextmanager
from dataclasses import dataclass, replace

from invgft_service.datasets import Location


class Killed(BaseException):
    """The process is gone. It makes no further call, and cleans nothing up."""


class Fault:
    """Fails, cancels or kills a run at its call of this number."""

    def __init__(self, kind, at):
        self.kind, self.left = kind, at

    @property
    def happened(self):
        return self.left < 0

    def __call__(self):
        self.left -= 1
        if self.kind == "kill" and self.happened:
            raise Killed
        if self.left == -1:
            raise OSError(errno.ENOSPC, "Full") if self.kind == "fail" else KeyboardInterrupt


def watched(request, before_call, abandoned):
    """The request, with `before_call` run before each call. A file is opened and published by two.

    The files that a killed run was writing stay open, on the ExitStack `abandoned`.
    """

    class Storage:
        def __init__(self, real):
            self.real = real

        def __getattr__(self, name):
            before_call()
            return getattr(self.real, name)

        @contextmanager
        def create(self, *arguments):
            before_call()
            creating = self.real.create(*arguments)
            file = creating.__enter__()
            try:
                yield file
                before_call()
            except Killed as killed:
                abandoned.callback(creating.__exit__, Killed, killed, None)
                raise
            except BaseException as error:
                creating.__exit__(type(error), error, None)
                raise
            creating.__exit__(None, None, None)

    @dataclass(frozen=True)
    class Watched(Location):
        def _backend(self):
            return Storage(super()._backend())

    places = (Watched(each.path, each.on_disk) for each in (request.source, request.destination))
    return replace(request, source=next(places), destination=next(places))
