"""The `invgft` command. Each subcommand imports what it needs when it runs, to keep help quick."""

from invgft_service.cli._app import main

__all__ = ["main"]
