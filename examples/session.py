"""Invert a year of rolling correlations day by day, in process and through the service's stream.

    pip install . skfolio
    invgft serve &
    python examples/session.py [URL]

The prices are the sample of S&P 500 stocks that comes with skfolio.
"""

import asyncio
import json
import sys
from typing import Any

import httpx
import numpy as np
from numpy.typing import NDArray
from round_trip import rolling_correlations
from websockets.asyncio.client import connect

import invgft

DAYS = 250


async def stream(url: str, zs: NDArray[np.float64]) -> list[dict[str, Any]]:
    """The reply to each step. Steps are sent without waiting for the replies."""
    async with httpx.AsyncClient(base_url=url) as http:
        session = (await http.post("/sessions")).raise_for_status().headers["Location"]
        async with connect(f"{url.replace('http', 'ws', 1)}{session}/stream") as socket:

            async def send() -> None:
                for step, z in enumerate(zs):
                    await socket.send(json.dumps({"z": z.tolist(), "step": step}))

            async def receive() -> list[dict[str, Any]]:
                return [json.loads(await socket.recv()) for _ in zs]

            _, replies = await asyncio.gather(send(), receive())
        await http.delete(session)
    return replies


def main(url: str = "http://127.0.0.1:8000") -> None:
    C = rolling_correlations()[-DAYS:]
    zs = invgft.forward(C)

    print("Eigendecompositions a day, in the paper's algorithm:")
    print(f"  cold starts {invgft.inverse(zs, kernel='eigen').eigendecompositions.mean():.2f}")
    for name, predictor in (("from the last x", False), ("with the predictor", True)):
        session = invgft.Session(kernel="eigen", predictor=predictor)
        print(f"  {name} {np.mean([session.step(z).eigendecompositions for z in zs]):.2f}")

    replies = asyncio.run(stream(url, zs))
    error = np.abs([reply["C"] for reply in replies] - C).max()
    print(f"{len(replies)} steps over the stream, round-trip error {error:.1e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
