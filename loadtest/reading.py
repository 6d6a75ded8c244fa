"""Reading a large CSV of vectors, against pandas and against a tenth of the rows."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from invgft_service.formats import Reading, read_vectors
from loadtest.timing import fastest

ROWS = 110_000  # of n = 10, which makes 100 MB


def _peak_bytes(path: Path) -> int:
    tracemalloc.start()
    read_vectors(path, Reading())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    z = np.random.default_rng(0).normal(0, 0.3, (ROWS, 45))
    frame = pd.DataFrame(z, pd.date_range("2000", periods=ROWS, freq="h", name="date"))
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        frame.add_prefix("z").to_csv(whole)
        frame.add_prefix("z")[: ROWS // 10].to_csv(tenth)
        np.testing.assert_array_equal(read_vectors(whole, Reading()).values, z)
        readers = [partial(read_vectors, path, Reading()) for path in (whole, tenth)]
        rival = partial(pd.read_csv, whole)
        ours, part, pandas = fastest(*readers, rival, rounds=10)
        our_cpu, their_cpu = fastest(readers[0], rival, rounds=10, clock=time.process_time)
        print(
            f"A CSV of {whole.stat().st_size / 1e6:.0f} MB with dates: {ours:.2f} s, "
            f"{ours / pandas:.2f} times pandas.read_csv's {pandas:.2f} s, "
            f"and {our_cpu / their_cpu:.2f} times its processor time.\n"
            f"That is {ours / part:.1f} times the time of a tenth of the rows, and "
            f"{_peak_bytes(whole) / _peak_bytes(tenth):.1f} times the memory."
        )


if __name__ == "__main__":
    main()
