"""What can go wrong with the database. No message holds its password."""

from invgft import Error
from invgft_workers import Unavailable


class StoreError(Error):
    """The database or the job storage cannot be used, so the service does not start."""


class DatabaseAway(Unavailable):
    """The database did not do what was asked, and may later. A write may still have been made.

    The message is for clients, and `cause` for the operator.
    """

    retry_after = 3

    def __init__(self, cause: str) -> None:
        super().__init__("The service cannot use its database at present. Try again shortly.")
        self.cause = cause


class DatabaseFull(DatabaseAway):
    """The disk of the data folder has no room for a write, which was not made."""
