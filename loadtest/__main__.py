"""Run the benchmarks, each in a process of its own: `python -m loadtest [NAME ...]`."""

import os
import subprocess
import sys

BENCHMARKS = (
    "kernels",
    "starts",
    "array_kernel",
    "library",
    "maps",
    "models",
    "fits",
    "frameworks",
    "reading",
    "service",
    "sessions",
    "jobs",
    "datasets",
    "database",
    "refusals",
    "crowd",
    "mixed",
    "failures",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    # BLAS gets one thread, and picks its own kernel.
    variables = {name: text for name, text in os.environ.items() if "OPENBLAS" not in name}
    variables["OPENBLAS_NUM_THREADS"] = "1"
    variables["INVGFT_WAIT_FOR_KERNELS"] = "1"  # or a cold cache would have NumPy timed
    failed = []
    for name in names or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"loadtest.{name}"], env=variables).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
