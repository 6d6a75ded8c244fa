"""Child processes that read uploads and encode results.

A parser may crash on a damaged file, or be led to allocate without end, and an encoder holds the
interpreter's lock for minutes. In a process of its own, with a limit on its memory, neither can
harm the front end. The workers cannot do this work: a reader goes through a whole file in order,
and on a cluster they do not see the data folder.
"""

import asyncio
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, Literal, NamedTuple, TypeVar, cast

from invgft import Error, InvalidInput
from invgft_service.formats.codec import TooLarge
from invgft_service.jobs.threads import in_thread

Result = TypeVar("Result")

_MOST_AT_ONCE = 256  # only a backstop: each caller limits its own tasks
_TRIES = 2  # a process may have been killed through no fault of its task
# About what it takes to start a process. So a task waits this long for the one before it, and
# after a longer task the process, whose memory has grown, is not kept.
_START_SECONDS = 1.5
# Pools of threads and of memory reserve far more than they use, and the limit counts all of it.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


class _Task(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    reports: bool  # whether the function takes the keyword `progress`


class _Reply(NamedTuple):
    kind: Literal["progress", "result", "error"]
    value: Any
    seconds: float = 0.0  # of processor time, without that of starting the process


class Converters:
    """Runs module-level functions in child processes, each of at most `memory` bytes."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._spare: _Converter | None = None  # so that a small job does not wait for a start
        self._turn = asyncio.Lock()  # small tasks follow each other in one process
        self._threads = ThreadPoolExecutor(_MOST_AT_ONCE, thread_name_prefix="invgft-converters")

    async def run(
        self,
        function: Callable[..., Result],
        *args: Any,
        progress: Callable[[Any], None] | None = None,
    ) -> Result:
        """`function(*args)`, which also gets `progress` as a keyword if that is given.

        Cancelling kills the process. Raises TooLarge if it runs out of memory, and InvalidInput
        if it crashes.
        """
        task = _Task(function, args, progress is not None)
        for _ in range(_TRIES):
            converter, reply = await self._try(task, progress)
            if reply and reply.kind == "error":
                raise reply.value
            if reply:
                return cast(Result, reply.value)
        raise InvalidInput(
            f"The process that converts the file ended with {converter.ending()}. The file is "
            "probably damaged, or needs too much memory. Try it as NPY or CSV."
        )

    async def close(self) -> None:
        """End the process that is kept for the next task."""
        spare, self._spare = self._spare, None
        if spare:
            await in_thread(spare.kill)
        self._threads.shutdown(wait=False)

    async def _try(
        self, task: _Task, progress: Callable[[Any], None] | None
    ) -> tuple["_Converter", _Reply | None]:
        converter = reply = None
        try:
            async with self._turn:
                converter, self._spare = self._spare or _Converter(self._memory), None
                loop = asyncio.get_running_loop()
                call = loop.run_in_executor(self._threads, converter.call, task, progress)
                await asyncio.wait([call], timeout=_START_SECONDS)
            reply = await call
            return converter, reply
        finally:
            quick = reply and reply.seconds < _START_SECONDS
            if reply and quick and not self._spare and not isinstance(reply.value, TooLarge):
                self._spare = converter
            elif converter:
                await in_thread(converter.kill)


class _Converter:
    """One child process."""

    def __init__(self, memory: int) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as c; c._serve({memory})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the front end, which then ends this process
        )
        self._tasks = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)

    def call(self, task: _Task, progress: Callable[[Any], None] | None) -> _Reply | None:
        """The last reply to `task`, or None if the process has died. Blocks."""
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            _send(self._tasks, task)
            while (reply := pickle.load(self._replies)).kind == "progress" and progress:
                progress(reply.value)
            return cast(_Reply, reply)
        return None

    def kill(self) -> None:
        """End the process. Blocks."""
        self._process.kill()
        with suppress(OSError), self._process:  # which closes the pipes, and waits
            pass

    def ending(self) -> str:
        """How the process ended."""
        code = self._process.returncode
        return f"the signal {signal.Signals(-code).name}" if code < 0 else f"the exit code {code}"


def _send(pipe: IO[bytes], message: _Task | _Reply) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _serve(memory: int) -> None:
    """The child's side: run tasks until the front end closes the pipe or dies."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor may send it to the whole family
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a library prints can pass for a reply
    tasks: queue.SimpleQueue[_Task] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=[tasks], daemon=True).start()
    _limit_memory(memory)
    while True:
        task = tasks.get()
        start = time.process_time()
        reply = _perform(task, replies, memory)
        _send(replies, reply._replace(seconds=time.process_time() - start))


def _receive(tasks: queue.SimpleQueue[_Task]) -> None:
    """Also listens during a task, so that no orphan goes on writing to the data folder."""
    try:
        while True:
            tasks.put(pickle.load(sys.stdin.buffer))
    except EOFError:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        os._exit(1)


def _perform(task: _Task, replies: IO[bytes], memory: int) -> _Reply:
    keywords = {"progress": lambda value: _send(replies, _Reply("progress", value))}
    try:
        return _Reply("result", task.function(*task.args, **keywords if task.reports else {}))
    except Error as error:
        return _Reply("error", error)
    except MemoryError:
        cause = (
            f"Converting the file takes more than {memory:,} bytes of memory, a limit that follows "
            "max_body_bytes. Use NPY, NPZ or CSV, which are converted piece by piece."
        )
        return _Reply("error", TooLarge(cause))
    except Exception:  # as text, since the exception of another library may not survive pickling
        return _Reply("error", RuntimeError(f"A converter failed.\n{traceback.format_exc()}"))


def _limit_memory(nbytes: int) -> None:
    """Only Linux applies this limit to every allocation. Files that are mapped do not count."""
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError):  # the service itself runs under a lower limit
            resource.setrlimit(resource.RLIMIT_DATA, (nbytes, nbytes))
