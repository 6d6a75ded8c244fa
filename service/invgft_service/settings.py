"""The service's settings. Each is also a variable, such as INVGFT_PORT."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import platformdirs
from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from invgft import InvalidInput

MiB, GiB = 1 << 20, 1 << 30
DAY = 24 * 3600

_SECRETS = ("INVGFT_DATABASE_URL", "INVGFT_TOKEN", "PGPASSWORD")

Count = Annotated[int, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(BaseSettings):
    """Everything that an operator can choose."""

    model_config = SettingsConfigDict(
        env_prefix="INVGFT_", env_ignore_empty=True, frozen=True, use_attribute_docstrings=True
    )

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    """The port to listen on; 0 takes any free one."""
    root_path: Annotated[str, Field(pattern=r"^(/[A-Za-z0-9._~:@=+-]+)*$")] = ""
    """The prefix under which a proxy serves the API."""
    workers: Count | None = None
    """A fixed number of Ray actors; by default one for each free core of the cluster."""
    min_workers: Annotated[int, Field(ge=0)] | None = None
    """The fewest workers of an elastic pool."""
    max_workers: Count | None = None
    """Makes the pool elastic: it grows up to this many workers while work waits."""
    worker_idle_seconds: Seconds = 60
    """An elastic pool gives a worker back after this long without work."""
    ray_resource: str | None = None
    """Run workers only on nodes that have this resource."""
    ray_address: str | None = None
    """A Ray cluster to join; by default the service starts a private one."""
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("invgft"))
    """The folder for jobs and their results, unless the next two settings put them elsewhere."""
    database_url: SecretStr | None = None
    """A PostgreSQL database for jobs and sessions, which several front ends can share."""
    job_storage: str | None = None
    """A folder or an s3:// prefix for uploads and results, which those front ends share too."""
    storage_roots: Annotated[tuple[str, ...], NoDecode] = ()
    """The folders and URI prefixes that dataset jobs may read and write, separated by commas."""

    token: SecretStr | None = None
    """The bearer token that clients must send."""
    allow_unauthenticated: bool = False
    """Listen beyond loopback without a token."""
    allowed_hosts: Annotated[frozenset[str], NoDecode] = frozenset()
    """Without a token: host names besides localhost that clients may use, separated by commas."""

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """At info, every request is logged."""
    log_format: Literal["auto", "json", "text"] = "auto"
    """By default text on a terminal, and otherwise one JSON object a line."""

    max_n: Count = 4096
    """The largest matrix."""
    max_body_bytes: Count = 256 * MiB
    """The body of a direct request, and the arrays that it expands to."""
    max_reply_bytes: Count = GiB
    """The reply to a direct request."""
    max_work_seconds: Seconds = 60
    """The estimated time of a direct request on one core."""
    max_requests: Count = 4096
    """Direct requests and steps in progress at once."""
    max_connections: Count = 20_000
    """Open connections, unless the process may not open that many files."""
    max_buffered_bytes: Count = 3 * GiB // 2
    """The bodies and replies of all requests together."""
    request_timeout_seconds: Seconds = 300
    """The deadline of a direct request, from its first byte to the last of its reply."""
    min_bytes_per_second: Count = 4096
    """The least rate at which a client must send its request and read its reply."""
    stall_seconds: Seconds = 20
    """How far a client may fall behind that rate before it is cut off."""
    unready_seconds: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    """How long a shutdown goes on serving while /readyz says 503: 5 with database_url, else 0."""
    drain_seconds: Count = 30
    """How long it then waits for requests in progress."""
    worker_silence_seconds: Seconds = 10
    """How long a worker may go without answering before its work is repeated elsewhere."""

    max_sessions: Count = 10_000
    """Open sessions, and also open streams."""
    session_idle_seconds: Seconds = 15 * 60
    """A session expires after this long without a step."""
    max_session_bytes: Count = 256 * MiB
    """Warm-start state on each worker, and answers kept for repeated steps in the front end."""
    max_frame_bytes: Count = 16 * MiB
    """One message on a stream."""

    max_upload_bytes: Count = 16 * GiB
    """The file of one job."""
    max_queued_jobs: Count = 100
    """Unfinished jobs."""
    max_queued_job_bytes: Count = 64 * GiB
    """Their files together."""
    max_running_jobs: Count = 4
    """Jobs that this front end runs at once."""
    lease_seconds: Seconds = 15
    """How long a front end may be silent before another takes over its jobs."""
    job_retention_seconds: Seconds = 7 * DAY
    """How long a finished job is kept."""
    max_benchmark_seconds: Seconds = 7 * DAY
    """The estimated time of a benchmark job on one core."""

    @property
    def plain_database_url(self) -> str | None:
        """`database_url` with its password, to connect with."""
        return self.database_url.get_secret_value() if self.database_url else None

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, port: Any) -> Any:
        """Kubernetes sets INVGFT_PORT=tcp://... in every pod beside a Service named invgft."""
        linked = isinstance(port, str) and port.startswith("tcp://")
        return cls.model_fields["port"].default if linked else port

    @field_validator("root_path", mode="before")
    @classmethod
    def _trim_slashes(cls, prefix: Any) -> Any:
        return f"/{prefix.strip('/')}".rstrip("/") if isinstance(prefix, str) else prefix

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split(cls, hosts: Any) -> Any:
        return hosts.lower().replace(",", " ").split() if isinstance(hosts, str) else hosts

    @field_validator("storage_roots", mode="before")
    @classmethod
    def _split_roots(cls, roots: Any) -> Any:
        if isinstance(roots, str):
            roots = [root.strip() for root in roots.split(",") if root.strip()]
        for root in roots:
            if not (str(root).startswith(("s3://", "file://")) or Path(root).is_absolute()):
                raise ValueError(f"{root} is neither an absolute path nor a URI with s3://")
        return roots

    @field_validator("job_storage", mode="before")
    @classmethod
    def _locate_storage(cls, place: Any) -> Any:
        if place is None or str(place).startswith("s3://"):
            return place
        if "://" in (folder := str(place).removeprefix("file://")):
            raise ValueError("it is neither a folder nor a URI with s3://")
        return str(Path(folder).expanduser().absolute())

    @classmethod
    def load(cls, **flags: Any) -> Self:
        """The `flags` that are not None, then the environment, then the defaults."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][0])
            raise InvalidInput(
                f"The setting {name} (INVGFT_{name.upper()}) is not valid. {fault['msg']}."
            ) from None


def withhold_secrets() -> None:
    """Take the front end's secrets out of the environment, which workers would inherit."""
    for name in [name for name in os.environ if name.upper() in _SECRETS]:
        del os.environ[name]
