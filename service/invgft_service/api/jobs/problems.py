"""The errors of jobs as HTTP problems."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute

from invgft_service import datasets
from invgft_service.jobs import errors
from invgft_service.problems import Problem

_RETRY_SECONDS = 10  # a place in the queue comes free only when a whole job ends


class JobRoute(APIRoute):
    """A route that answers each error of `jobs.errors` with its status and type."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_errors(request: Request) -> Response:
            try:
                return await handle(request)
            except errors.QueueFull as error:
                raise Problem(429, str(error), "too-many-jobs", _RETRY_SECONDS) from None
            except errors.UploadTooLarge as error:
                limit = request.app.state.settings.max_upload_bytes
                raise Problem(413, str(error), "body-too-large", limit=limit) from None
            except errors.StudyTooLarge as error:
                raise Problem(413, str(error), "too-much-work") from None
            except errors.KeyReused as error:
                raise Problem(422, str(error), "idempotency-key-reused") from None
            except datasets.Forbidden as error:
                raise Problem(403, str(error), "forbidden-path") from None
            except errors.DiskFull as error:
                raise Problem(507, str(error), "disk-full") from None
            except datasets.StorageError as error:
                raise Problem(503, str(error), "storage-unavailable", _RETRY_SECONDS) from None
            except errors.Damaged as error:
                raise Problem(500, str(error), "damaged-result") from None

        return handle_errors
