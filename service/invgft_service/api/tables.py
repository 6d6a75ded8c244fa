"""The routes that also take and give Arrow tables."""

import asyncio

import pyarrow as pa

from invgft._operations import COUNTS
from invgft_service import dispatch, wire
from invgft_service.api import media
from invgft_service.api.direct import Exchange, OperationEndpoint
from invgft_service.api.encoding import send_answer, send_pieces
from invgft_service.dispatch import Answer
from invgft_service.operations import ipc, tables
from invgft_service.operations.calls import MAX_MIXED
from invgft_service.operations.tables import Solver, TableCall
from invgft_service.problems import Problem
from invgft_workers import Cost

_COUNTED = ("status", "reason", *COUNTS)


class TableEndpoint(OperationEndpoint):
    """An operation's route, on which the body, the reply or both may be an Arrow IPC stream."""

    reply_formats = (*OperationEndpoint.reply_formats, media.ARROW)

    async def respond(self, exchange: Exchange) -> None:
        if exchange.body_format == media.ARROW:
            await self._respond_to_table(exchange)
        elif exchange.reply_format == media.ARROW:
            await self._respond_with_table(exchange)
        else:
            await super().respond(exchange)

    async def _respond_with_table(self, exchange: Exchange) -> None:
        operation, front = self.operation, self.front
        call = await self.decode(exchange)
        schema = tables.reply_schema(operation, call)
        estimate = dispatch.admit(operation, call, front.settings, True, "max_reply_bytes")
        exchange.claim.add(estimate)
        answer = await self.solve(call)
        front.admit_reasons(exchange.claim, call, estimate, dispatch.reason_bytes(answer, False))
        keys = call.extras.get("keys", {})
        table = await asyncio.to_thread(tables.from_fields, schema, answer.parts, keys)
        await _send_table(table, answer.failed, exchange)

    async def _respond_to_table(self, exchange: Exchange) -> None:
        operation, settings = self.operation, self.front.settings
        work = await self._decode_table(exchange)
        call, binary = work.call, exchange.reply_format != wire.JSON
        takes_mixed = exchange.reply_format == media.ARROW or (
            not binary and len(work.inputs) <= MAX_MIXED
        )
        if work.n is None and not takes_mixed:
            raise Problem(406, f"These rows differ in size. Accept {media.ARROW}.")
        estimate = dispatch.admit(operation, call, settings, binary, "max_reply_bytes")
        exchange.claim.add(estimate)
        result, failed = await self._solve_rows(work)
        if failed:
            self.front.admit_reasons(exchange.claim, call, estimate, result["reason"].nbytes)
        if exchange.reply_format == media.ARROW:
            await _send_table(result, failed, exchange)
        else:
            fields = await asyncio.to_thread(
                tables.to_fields, operation, result, call.wanted, work.n
            )
            answer = Answer(call.wanted, call.shape, [fields], failed, {})
            await send_answer(answer, binary, exchange.send)

    async def _decode_table(self, exchange: Exchange) -> TableCall:
        body, limit = exchange.body, self.front.settings.max_body_bytes
        expanded = await asyncio.to_thread(ipc.expanded_bytes, body)
        ipc.check_size(expanded, limit)
        exchange.claim.add(expanded)
        arguments = self.operation, body, exchange.query, limit
        return await asyncio.to_thread(tables.decode_table, *arguments)

    async def _solve_rows(self, work: TableCall) -> tuple[pa.Table, int]:
        """The result, and the number of its rows that have failed."""
        parts: list[pa.Table] = []
        if len(work.inputs):
            solver = Solver(work.transform)
            chunks = await self.front.pool.map(
                solver,
                {"rows": ipc.TableRows(work.inputs)},
                cost=self._mean_cost(work),
                lost=solver.lost,
            )
            parts = [chunk["rows"].table for chunk in chunks]
        failed, counted = 0, [name for name in _COUNTED if name in work.call.wanted]
        for part in parts:
            await asyncio.sleep(0)  # millions of rows take a while
            fields = tables.to_fields(self.operation, part, counted)
            failed += self.front.metrics.count_items(self.operation.name, fields)
        return await asyncio.to_thread(work.result, parts), failed

    def _mean_cost(self, work: TableCall) -> Cost:
        seconds = nbytes = 0.0
        for group in work.call.groups:
            cost = dispatch.cost(self.operation, work.call, group)
            share = group.count / len(work.inputs)
            seconds, nbytes = seconds + share * cost.seconds, nbytes + share * cost.nbytes
        return Cost(seconds, round(nbytes))


async def _send_table(table: pa.Table, failed: int, exchange: Exchange) -> None:
    length = await asyncio.to_thread(ipc.stream_bytes, table)
    await send_pieces(ipc.stream_pieces(table), media.ARROW, failed, lambda: length, exchange.send)
