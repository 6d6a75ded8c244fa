"""The array kernel: the first answer of a new install, and PyTorch beside the fixed point."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import psutil

import invgft
from invgft import designs
from loadtest.timing import fastest, machine

FIRST_CALLS = {
    "one 3 x 3": "invgft.inverse([0.6, 0.2, -0.3])",
    "one 100 x 100, and back": "invgft.forward(invgft.inverse(normal(0, 0.05, 4950)).C)",
    "100,000 likelihoods at n = 5": "invgft.loglik(normal(0, 0.3, (100_000, 10)), np.ones(5))",
    "a filter, 500 days, n = 5": "invgft.score_filter(normal(size=(500, 5)), [0] * 10, 0.02, 0.95)",
}


def _seconds(script: str, **variables: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], env=os.environ | variables, check=True)
    return time.perf_counter() - started


def _on_an_empty_cache(script: str) -> float:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        seconds = _seconds(script, INVGFT_CACHE_DIR=cache, INVGFT_WAIT_FOR_KERNELS="0")
        for process in psutil.process_iter():  # the compiler that it has left behind
            with suppress(psutil.Error):
                if process.environ().get("INVGFT_CACHE_DIR") == cache:
                    process.kill()
        return seconds


def first_answers() -> None:
    unit = min(_seconds("import numpy, scipy.linalg") for _ in range(3))
    print(f"\nA new process, in seconds. Importing NumPy and SciPy takes {unit:.2f}")
    print(f"{'':32}empty cache  compiled")
    for name, call in FIRST_CALLS.items():
        script = f"import numpy as np, invgft; normal = np.random.default_rng(0).normal; {call}"
        cold, warm = (min(run(script), run(script)) for run in (_on_an_empty_cache, _seconds))
        print(f"{name:32}{cold:11.2f}{warm:10.2f}")


def pytorch() -> None:
    import torch

    def fixed_point(Z: Any) -> Any:
        x = Z.new_zeros(Z.shape[:-1])
        while True:
            lam, Q = torch.linalg.eigh(Z + torch.diag_embed(x))
            root = Q * (lam[:, None] / 2).exp()
            if (ell := root.square().sum(-1).log()).abs().max() < 2e-5:
                return root @ root.mT
            x = x - ell

    def finished(function: Any, argument: Any) -> float:
        return float(function(argument).detach().sum())  # which waits for a GPU

    def with_gradient(z: Any) -> Any:
        return torch.autograd.grad(inverse(z).square().sum(), z)[0]

    torch.set_num_threads(1)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    inverse = partial(invgft.torch.inverse, kernel="array")
    print(f"\nPyTorch in float32 on the {device}, in ms for a batch of one-factor matrices")
    print("  n  batch  inverse  with its gradient  the fixed point with eigh  times as fast")
    for n, count in ((10, 1000), (30, 128), (100, 32)):
        draws = np.array([designs.one_factor(n, seed, low=0.3, high=0.9) for seed in range(count)])
        z, Z = (torch.tensor(each, device=device).float() for each in (draws, invgft.unvecl(draws)))
        calls = (inverse, z), (with_gradient, z.clone().requires_grad_()), (fixed_point, Z)
        ours, both, theirs = fastest(*(partial(finished, *call) for call in calls), rounds=5)
        print(
            f"{n:3}{count:7}{ours * 1e3:9.1f}{both * 1e3:19.1f}{theirs * 1e3:27.1f}"
            f"{theirs / ours:15.1f}"
        )


if __name__ == "__main__":
    print(machine())
    for part in (first_answers, pytorch):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
