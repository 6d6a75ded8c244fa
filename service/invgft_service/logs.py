"""Logs on standard error: one JSON object a line, or text for a person at a terminal."""

import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from invgft_service.settings import Settings

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_BUILT_IN = {
    *vars(logging.makeLogRecord({})),
    "message",
    "asctime",
    "color_message",
    "_ray_timestamp_ns",
}


def configure(settings: Settings) -> None:
    """Send the logs of this process to standard error, those of libraries from warnings up."""
    text = sys.stderr.isatty() if settings.log_format == "auto" else settings.log_format == "text"
    handler = logging.StreamHandler()
    handler.setFormatter(_Text() if text else _Json())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # No format shows these, and finding them out slows every request.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None
    for name in ("invgft", "invgft_service"):
        logging.getLogger(name).setLevel(settings.log_level.upper())


def _facts(record: logging.LogRecord) -> dict[str, Any]:
    """What was passed as `extra`, and the request that is being served."""
    facts = {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
    if identity := request_id.get():
        facts["request_id"] = identity
    return facts


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **_facts(record),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(entry, default=str).decode()


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        time = self.formatTime(record, "%H:%M:%S")
        facts = "".join(f" {name}={value}" for name, value in _facts(record).items())
        return f"{time} {record.levelname:7} {record.message}{facts}"
