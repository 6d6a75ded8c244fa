"""`invgft serve` with workers that sleep in place of solving, so that two cores can carry many."""

import sys
import time
from typing import Any
from unittest import mock

SERVE = (sys.executable, "-c", "from loadtest.sleeping import serve; serve()")


def serve() -> None:
    """Run the real service, whose workers start with `_stop_solving`."""
    from invgft_service.cli import main

    with mock.patch("invgft_service.server.lifecycle.warm_up", _stop_solving):
        main(["serve"])


def _stop_solving() -> None:
    import numpy as np

    from invgft._operations.tables import TableTransform

    def sleep(self: TableTransform, items: Any, rows: Any, n: int, threads: int) -> Any:
        time.sleep(len(rows) * self.operation.seconds(n, self.options))
        blanks = self.operation.blanks(self.wanted, n, len(rows), "")
        return {**blanks, "status": np.full(len(rows), "converged")}

    mock.patch.object(TableTransform, "_compute", sleep).start()
