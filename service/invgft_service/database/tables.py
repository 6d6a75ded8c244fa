"""The tables. Their format is public (docs/jobs.md), and every later release must open it.

A change to them, or to what a job's folder holds, raises FORMAT. So far an upgrade only has to add
the tables and columns that are missing, which `Database.upgrade` does.
"""

import json
from typing import Any

import sqlalchemy as sql
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, LargeBinary, Table, Text
from sqlalchemy.ext.compiler import compiles

FORMAT = 3


class _Json(sql.TypeDecorator[Any]):
    """JSON kept as text, since PostgreSQL's own types refuse some of what Python writes."""

    impl, cache_ok = Text, True

    def process_bind_param(self, value: Any, dialect: sql.Dialect) -> str:
        return json.dumps(value)

    def process_result_value(self, value: Any, dialect: sql.Dialect) -> Any:
        return json.loads(value)


class _Now(sql.FunctionElement[float]):
    type, inherit_cache = Double(), True


@compiles(_Now, "postgresql")
def _now_in_postgres(*_: Any, **__: Any) -> str:
    return "date_part('epoch', clock_timestamp())"


@compiles(_Now, "sqlite")
def _now_in_sqlite(*_: Any, **__: Any) -> str:
    return "((julianday('now') - julianday('1970-01-01')) * 86400)"


NOW = _Now()
"""Seconds since 1970 by the database's clock, so that the front ends' clocks need not agree."""

metadata = sql.MetaData()

service = Table(  # has one row
    "service",
    metadata,
    Column("format", Integer, primary_key=True, autoincrement=False),
    Column("storage_mark", Text),  # the job storage that belongs to this database has the same
)

jobs = Table(
    "jobs",
    metadata,
    Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("kind", Text, nullable=False),
    Column("parameters", _Json, nullable=False),
    Column("upload_bytes", BigInteger, nullable=False),
    Column("idempotency_key", Text, unique=True),
    Column("fingerprint", Text),
    Column("plan", _Json, nullable=False),
    Column("state", Text, nullable=False),
    Column("done", BigInteger, nullable=False),
    Column("total", BigInteger, nullable=False),
    Column("failed", BigInteger, nullable=False),
    Column("failures", _Json, nullable=False),
    Column("error", Text),
    Column("created_at", Double, nullable=False),
    Column("started_at", Double),
    Column("finished_at", Double),
    Column("seconds_left", Double),
    Column("owner", Text),  # the front end that runs it
    Column("lease_until", Double),
    sql.Index("jobs_by_state", "state"),
    sql.Index("jobs_by_end", "finished_at"),
)

finished_chunks = Table(
    "finished_chunks",
    metadata,
    Column("job", sql.ForeignKey(jobs.c.id, ondelete="CASCADE"), primary_key=True),
    Column("chunk", BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

# Folders that may hold files of no use: of an upload that is arriving, or of a job that has just
# ended or been deleted.
disposable_folders = Table(
    "disposable_folders",
    metadata,
    Column("id", Text, primary_key=True),
    Column("deleted", Boolean, nullable=False, server_default=sql.true()),  # so results may go too
    Column("owner", Text),  # the front end that is to tidy it first, until it has
    Column("due", Double, nullable=False, server_default="0"),  # when any may, for the last time
    sqlite_with_rowid=False,
)

sessions = Table(
    "sessions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),  # rises with each change
    Column("state", Text, nullable=False),
    Column("x", LargeBinary),
    Column("used_at", Double, nullable=False),
    Column("expired", Boolean, nullable=False, index=True),
)
