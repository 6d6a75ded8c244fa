"""Why a job is not accepted, or has no result. Each message gives the cause and the remedy."""

from invgft import Error


class LeaseLost(Exception):
    """A job is no longer this front end's: another runs it, or it was cancelled or deleted."""


class DiskFull(Error):
    """The disk of the data folder has no room."""

    @classmethod
    def for_job(cls, figures: str = "") -> "DiskFull":
        """The refusal of a job, with the `figures` of its need if they are known."""
        return cls(
            f"The disk of the service's data folder is full{figures}. "
            "Delete finished jobs or free some space, then submit the job again."
        )


class Damaged(Error):
    """A stored file of a job is missing, or is not as it was written."""

    @classmethod
    def file(cls, job_id: str, name: str, cause: object) -> "Damaged":
        """The report on the file `name` of a job."""
        cause = str(getattr(cause, "strerror", None) or cause).partition("\n")[0].rstrip(". ")
        return cls(
            f"The file {job_id}/{name} in the service's job storage is damaged "
            f"({cause:.100}). Restore it from a backup, or submit the job again."
        )


class QueueFull(Error):
    """There are too many unfinished jobs, or their uploads are too large together."""


class UploadTooLarge(Error):
    """The file of a job is over the setting max_upload_bytes."""


class StudyTooLarge(Error):
    """A benchmark would take longer than the setting max_benchmark_seconds."""


class KeyReused(Error):
    """An idempotency key belongs to another request."""
