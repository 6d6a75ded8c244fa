"""Starting and stopping the service, and putting its application together."""

from invgft_service.server.lifecycle import serve

__all__ = ["serve"]
