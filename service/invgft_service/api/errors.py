"""From an exception to the reply that reports it."""

import logging

from starlette.responses import Response

from invgft_service import logs, problems
from invgft_service.formats import codec
from invgft_service.problems import Problem
from invgft_service.sessions import errors as sessions
from invgft_service.sessions.registry import SWEEP_SECONDS

_log = logging.getLogger("invgft.requests")


def explain(error: Exception) -> Problem:
    """The problem to report for `error`. A fault of the service is logged, and not disclosed."""
    match error:
        case sessions.UnknownSession():
            return Problem(404, str(error), "unknown-session")
        case sessions.StepConflict():
            return Problem(409, str(error), "step-conflict", next_step=error.next_step)
        case sessions.SessionExpired():
            return Problem(410, str(error), "expired-session")
        case sessions.TooManySessions():
            return Problem(429, str(error), "too-many-sessions", SWEEP_SECONDS)
    if problem := problems.as_problem(error):
        return problem
    _log.error("The request failed.", exc_info=error)
    identity = logs.request_id.get()
    return Problem(500, f"The service failed. Its log has the cause, under the id {identity}.")


def problem_response(problem: Problem) -> Response:
    """The reply that reports `problem`."""
    body = codec.dump_json(problem.document())
    return Response(body, problem.status, problem.headers, problems.MEDIA_TYPE)
