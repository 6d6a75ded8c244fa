"""A session as one front end holds it."""

import asyncio
import copy
import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from invgft import Error, InvalidInput
from invgft._operations import COUNTS, Floats, Options
from invgft_service import dispatch
from invgft_service.dispatch import Answer
from invgft_service.metrics import Metrics
from invgft_service.operations import INVERSE, Fields
from invgft_service.operations.calls import Call
from invgft_service.sessions.errors import SessionGone
from invgft_service.sessions.ledger import Ledger, Step
from invgft_service.sessions.store import SessionRecord, SessionStore
from invgft_service.sessions.worker import Checkpoint, advance
from invgft_workers import CHUNK_BYTES, CHUNK_SECONDS, Cost, Pool, join, rows_of

_INLINE_BYTES = 1 << 17  # of z that is converted and hashed on the event loop
_LARGEST_SHARE = 64  # an answer over 1/64 of the room is not kept, as copying it would take long


class RecentAnswers:
    """The latest answer of each session, kept for a retry. The oldest are dropped for room."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self.nbytes = max_bytes, 0
        self._kept: OrderedDict[object, tuple[Fields, int]] = OrderedDict()  # oldest first

    def get(self, owner: object) -> Fields:
        return self._kept.get(owner, ({}, 0))[0]

    def keep(self, owner: object, parts: list[Fields], nbytes: int) -> None:
        self.drop(owner)
        if nbytes * _LARGEST_SHARE <= self._max_bytes:
            # A view would hold on to a whole chunk, perhaps in Ray's object store.
            fields = {name: column.copy() for name, column in join(parts).items()}
            self._kept[owner] = fields, nbytes
            self.nbytes += nbytes
        while self.nbytes > self._max_bytes:
            self.drop(next(iter(self._kept)))

    def drop(self, owner: object) -> None:
        self.nbytes -= self._kept.pop(owner, ({}, 0))[1]


class OpenSession:
    """Applies steps in the order of their arrival.

    `state` is a copy of what the store holds, and the worker's state is a cache of that. Steps are
    solved from the copy, and count only if the store still has the same version. If another front
    end has been quicker, they are judged and solved again.
    """

    def __init__(
        self,
        session_id: str,
        state: SessionRecord,
        store: SessionStore,
        pool: Pool,
        answers: RecentAnswers,
        metrics: Metrics,
    ) -> None:
        self.state, self.used = state, time.monotonic()
        self.ended: asyncio.Future[Error] = asyncio.Future()
        self._id, self._store = session_id, store
        self._pool, self._pin, self._answers = pool, pool.pin(), answers
        self._lock, self._metrics = asyncio.Lock(), metrics
        self._alone = True  # no other front end has taken steps lately, so the copy is likely right
        self._worker_behind = False

    @property
    def busy(self) -> bool:
        return self._lock.locked()

    def end(self, reason: Error) -> None:
        """Free the state. Steps that have not begun get `reason`."""
        if not self.ended.done():
            self.ended.set_result(copy.copy(reason))  # without its traceback
        self._pin.close()
        self._answers.drop(self)

    async def step_for(self, call: Call) -> Step:
        """A message that was decoded as STEP, as a call of INVERSE with the session's options."""
        if call.groups[0].places is not None or len(call.shape) > 1:
            raise InvalidInput("A step takes one z, or consecutive rows of one length.")
        number, call.options = call.options.step, self.state.checkpoint.options
        if "labels" in call.extras and call.options.order != Options.order:
            raise InvalidInput("A table with labelled pairs needs a session in column order.")
        if not call.options.history:
            call.wanted = tuple(name for name in call.wanted if name != "history")
        if call.groups[0].columns["z"].nbytes > _INLINE_BYTES:
            return await asyncio.to_thread(Step.of, call, number)
        return Step.of(call, number)

    async def take(self, steps: Sequence[Step]) -> list[Answer | Error]:
        """The answer to each step, or why it is refused.

        If this raises, none has been taken, unless the database went away while it recorded them.
        """
        async with self._lock:
            while True:
                if not (self._alone or self.ended.done()):
                    await self._catch_up()
                if self.ended.done():
                    raise copy.copy(self.ended.result())
                if (replies := await self._attempt(steps)) is not None:
                    return replies
                self._alone = False

    async def _catch_up(self) -> None:
        try:
            state, _ = await self._store.get(self._id)
        except SessionGone as reason:
            self.end(reason)
            return
        self._alone = state.version == self.state.version
        if not self._alone:
            self._answers.drop(self)
            self.state, self._worker_behind = state, True

    async def _attempt(self, steps: Sequence[Step]) -> list[Answer | Error] | None:
        """The replies, or None if the copy of the state proves to be out of date."""
        before = self.state
        ledger, work = replace(before.ledger), before.work.copy()
        entries = [_enter(ledger, step) for step in steps]
        new = [step for step, (_, is_new) in zip(steps, entries, strict=True) if is_new]
        checkpoint, solved = await self._solve(new, work)
        latest, fresh = None, iter(solved)
        replies: list[Answer | Error] = []
        for step, (number, is_new) in zip(steps, entries, strict=True):
            if isinstance(number, Error):
                replies.append(number)
                continue
            parts = next(fresh) if is_new else await self._repeat(step, latest, checkpoint)
            if is_new and len(step.z):
                latest = step, parts
            failed = sum(int(np.count_nonzero(~part["converged"])) for part in parts)
            numbers = {"step": number, "next_step": number + len(step.z)}
            call = step.call
            replies.append(Answer(call.wanted, call.shape, parts, failed, call.extras | numbers))
        after = SessionRecord(checkpoint, before.outputs, ledger, work, before.version + 1)
        if not await self._store.replace(self._id, after):
            return None
        self.state, self.used = after, time.monotonic()
        if latest and not self.ended.done():
            step, parts = latest
            self._answers.keep(self, parts, len(step.z) * _row_cost(step.call).nbytes)
        return replies

    async def _solve(
        self, steps: list[Step], work: dict[str, int]
    ) -> tuple[Checkpoint, list[list[Fields]]]:
        """Where the session stands after the steps, and the parts of each one's answer.

        Their counts are added to `work`.
        """
        checkpoint = self.state.checkpoint
        asked = {name for step in steps for name in step.call.wanted}
        wanted = tuple(name for name in INVERSE.fields if name in asked)
        results: list[list[Fields]] = [[] for _ in steps]
        for owners, pieces, cost in _chunks(steps):
            arguments = checkpoint, self._worker_behind, pieces, wanted
            fields, x = await self._pin.call(advance, *arguments, cost=cost)
            self._worker_behind = False
            if x is not None:
                checkpoint = checkpoint._replace(x=x.copy(), solved=True)
            work["failed"] += self._metrics.count_items("step", fields)
            for name in COUNTS:
                work[name] += sum(fields[name].tolist())
            start = 0
            for owner, piece in zip(owners, pieces, strict=True):
                results[owner].append(rows_of(fields, start, start + len(piece)))
                start += len(piece)
        for step, parts in zip(steps, results, strict=True):
            if not parts:
                parts.append(INVERSE.blanks(step.call.wanted, step.call.groups[0].n, 0, ""))
        return checkpoint, results

    async def _repeat(
        self, step: Step, latest: tuple[Step, list[Fields]] | None, checkpoint: Checkpoint
    ) -> list[Fields]:
        """The answer that was given before. If that is not at hand, the same z is solved again."""
        parts = latest[1] if latest else [self._answers.get(self)]
        if parts[0].keys() >= set(step.call.wanted):
            return parts
        if checkpoint.x is not None:
            step.call.groups[0].shared = {"x0": checkpoint.x[None]}
        return await dispatch.solve(self._pool, INVERSE, step.call)


def _enter(ledger: Ledger, step: Step) -> tuple[int | Error, bool]:
    try:
        return ledger.enter(step)
    except Error as refusal:
        return refusal.with_traceback(None), False  # which would hold the step's arrays


def _row_cost(call: Call) -> Cost:
    return dispatch.cost(INVERSE, call, call.groups[0])


def _chunks(steps: list[Step]) -> Iterator[tuple[list[int], list[Floats], Cost]]:
    """Short messages merged and long ones cut, so that each actor call takes about one chunk.

    Gives the pieces of z for a call, the step that each belongs to, and their cost together.
    """
    owners: list[int] = []
    pieces: list[Floats] = []
    seconds, nbytes = 0.0, 0
    for owner, step in enumerate(steps):
        row = _row_cost(step.call)
        most = max(1, int(min(CHUNK_SECONDS / row.seconds, CHUNK_BYTES / row.nbytes)))
        for start in range(0, len(step.z), most):
            piece = step.z[start : start + most]
            more = Cost(len(piece) * row.seconds, len(piece) * row.nbytes)
            full = seconds + more.seconds > CHUNK_SECONDS or nbytes + more.nbytes > CHUNK_BYTES
            if pieces and full:
                yield owners, pieces, Cost(seconds, nbytes)
                owners, pieces, seconds, nbytes = [], [], 0.0, 0
            owners.append(owner)
            pieces.append(piece)
            seconds, nbytes = seconds + more.seconds, nbytes + more.nbytes
    if pieces:
        yield owners, pieces, Cost(seconds, nbytes)
