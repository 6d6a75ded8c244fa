"""A client for the service, blocking or asynchronous. It loads neither Ray nor FastAPI.

>>> with Client("http://127.0.0.1:8000") as client:
...     C = client.inverse([0.6, 0.2, -0.3]).C
"""

from invgft_service.client._blocking import Client, Session
from invgft_service.client._client import AsyncClient
from invgft_service.client._errors import JobFailed, ServiceError, Unreachable
from invgft_service.client._session import AsyncSession
from invgft_service.job_models import Job

__all__ = [
    "AsyncClient",
    "AsyncSession",
    "Client",
    "Job",
    "JobFailed",
    "ServiceError",
    "Session",
    "Unreachable",
]
