"""Reaching the service, and trying again when that is safe."""

import itertools
import random
import time
from contextlib import suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime

import httpx

from invgft import InvalidInput
from invgft._operations import check_count
from invgft_service.client._address import find_address
from invgft_service.client._errors import Unreachable, refusal
from invgft_service.client._transport import Request, Transport

CONNECT_SECONDS = 10.0
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 8.0  # doubling; eight retries outlast a restart
RETRIES_BEFORE_CONTACT = 2  # a server that has never answered is more likely a wrong address

_NOTHING_DONE = (httpx.codes.TOO_MANY_REQUESTS, httpx.codes.SERVICE_UNAVAILABLE)
_NOTHING_SENT = (httpx.ConnectError, httpx.ConnectTimeout)
# A slow reply is not among these: the work may still be running, and a retry would add to it.
_BROKEN = (httpx.NetworkError, httpx.RemoteProtocolError)


class Connection:
    """One service, over a pool of HTTP connections."""

    def __init__(
        self,
        transport: type[Transport],
        url: str | None,
        token: str | None,
        timeout: float,
        retries: int,
    ) -> None:
        check_count("retries", retries, least=0)
        if not timeout > 0:
            raise InvalidInput(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self.address = find_address(url, token)
        self.transport = transport(
            base_url=self.address.url,
            headers=self.address.headers,
            timeout=httpx.Timeout(timeout, connect=min(timeout, CONNECT_SECONDS)),
            trust_env=self.address.use_proxy,
        )
        self.timeout, self.retries, self._has_answered = timeout, retries, False

    async def send(self, request: Request) -> httpx.Response:
        """The successful reply to `request`. Anything else raises an `invgft.Error`."""
        for attempt in itertools.count():
            pause = min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** min(attempt, 30))
            try:
                response = await self.transport.send(request)
            except httpx.RequestError as error:
                if not self._may_retry(error, attempt):
                    raise self._unreachable(error) from error
            else:
                self._has_answered = True
                if response.is_success:
                    break
                safe = _safe_to_repeat(request, response)
                pause = _retry_after(response, default=pause)
                if not (safe and attempt < self.retries and pause <= self.timeout):
                    raise refusal(response, self.address.token_withheld)
                if response.status_code == httpx.codes.GATEWAY_TIMEOUT:
                    # The proxy has less patience than a wait for a job needs, so ask without one.
                    target = httpx.URL(request.target).copy_remove_param("wait")
                    request = replace(request, target=str(target))
            # Clients that were turned away together should not come back together.
            await self.transport.sleep(pause * random.uniform(1, 1.25))
        return response

    def _may_retry(self, error: httpx.RequestError, attempt: int) -> bool:
        if attempt >= self.retries or (
            attempt >= RETRIES_BEFORE_CONTACT and not self._has_answered
        ):
            return False
        return isinstance(error, _NOTHING_SENT + _BROKEN)

    def _unreachable(self, error: httpx.RequestError) -> Unreachable:
        url = self.address.shown
        if isinstance(error, httpx.TimeoutException) and not isinstance(error, _NOTHING_SENT):
            return Unreachable(
                f"{url} did not answer within {self.timeout:g} s. Raise timeout, or submit a job."
            )
        cause = str(error).rstrip(".") or type(error).__name__
        return Unreachable(f"Cannot reach {url} ({cause}). Check that `invgft serve` runs there.")


def _safe_to_repeat(request: Request, response: httpx.Response) -> bool:
    if response.status_code == httpx.codes.GATEWAY_TIMEOUT:  # a solve may still be running
        return request.method == "GET" or "Idempotency-Key" in request.headers
    return response.status_code in _NOTHING_DONE or response.status_code == httpx.codes.BAD_GATEWAY


def _retry_after(response: httpx.Response, default: float) -> float:
    """The seconds that the Retry-After header asks for, as a number or as a date."""
    text = response.headers.get("Retry-After", "")
    with suppress(ValueError):
        if text.isdigit():
            return float(text)
        return max(0.0, parsedate_to_datetime(text).timestamp() - time.time())
    return default
