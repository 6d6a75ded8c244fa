"""PyTorch as a library for the array kernel."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from invgft._core.options import Options
from invgft._core.vecl import matrix_size
from invgft._frameworks import device
from invgft._frameworks.primitives import Primitive
from invgft._kernels.array.arrays import Arrays

_PRECISION = threading.Lock()


class TorchArrays(Arrays):
    xp: Any = torch

    def take(self, rows: Tensor, columns: Tensor) -> Tensor:
        return rows.gather(1, columns.long().expand(len(rows), -1))

    def diagonal_matrix(self, v: Tensor) -> Tensor:
        return torch.diag_embed(v)

    def dots(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1)

    def largest(self, v: Tensor) -> Tensor:
        return v.abs().amax(-1)

    def at_least(self, values: Tensor, least: float) -> Tensor:
        return values.clamp(min=least)

    def solve(self, H: Tensor, b: Tensor) -> Any:
        U = torch.linalg.cholesky_ex(H, upper=True).L
        half = torch.linalg.solve_triangular(U.mT, b[..., None], upper=False)
        return torch.linalg.solve_triangular(U, half, upper=True)[..., 0]

    def eigh(self, M: Tensor) -> Any:
        found = torch.linalg.eigh(M.cpu() if M.is_mps else M)  # Apple's GPUs have none
        return [each.to(M.device) for each in found]

    @property
    def reads_cheaply(self) -> bool:
        return bool(self.device.type == "cpu")


_arrays = lru_cache(maxsize=16)(TorchArrays)


def compute(primitive: Primitive, options: Options, operands: Sequence[Tensor]) -> list[Tensor]:
    """The results of `primitive`, in the type and on the device of the `operands`."""
    first = operands[0]
    arrays = _arrays(matrix_size(first.shape[-1]), options.order, first.dtype, first.device)
    with (
        torch.inference_mode(),
        torch.autocast(first.device.type, enabled=False),
        _exact_products(),
    ):
        results = device.compute(arrays, primitive, options, operands)
    return [each.clone(memory_format=torch.contiguous_format) for each in results]


@contextmanager
def _exact_products() -> Iterator[None]:
    """Suspend TF32 and the like, in which no item would converge. PyTorch sets them globally."""
    backends: Any = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    with _PRECISION:
        chosen, level = [each.fp32_precision for each in backends], "highest"
        if not set(chosen) <= {"none", "ieee"}:
            with suppress(RuntimeError):  # if they were chosen for each backend
                level = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")
            try:
                yield
            finally:
                torch.set_float32_matmul_precision(level)
                for backend, precision in zip(backends, chosen, strict=True):
                    backend.fp32_precision = precision
            return
    yield
