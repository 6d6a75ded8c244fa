"""The density of `_kernels.spectral.density` for kernels that work on plain floats."""

from invgft._kernels.compiled.jit import kernel
from invgft._kernels.compiled.simd import lane, like
from invgft._kernels.compiled.spectral.translate import translated
from invgft._kernels.spectral import density
from invgft._kernels.spectral.state import Spectrum

_density_for, _density_at = translated(density.density_for), translated(density.density_at)


@kernel
def log_density(s: Spectrum, n: int, df: float, log_q: float, logdet: float) -> tuple[float, float]:
    """The log-density of n variables and its log w. Of `s` only the type of a number is used."""
    at = _density_at(
        _density_for(n, like(s.facts, df)), like(s.facts, log_q), like(s.facts, logdet)
    )
    return lane(at.value, 0), lane(at.log_w, 0)
