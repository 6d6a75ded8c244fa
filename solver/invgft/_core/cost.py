"""Rough times for one item on one core, for splitting and admitting work."""

from invgft._core.options import Options

# The eigendecompositions that each method needs on a hard correlation matrix of the paper's
# Table 1, with Hessian products counted as a third each, and the Hessians that it forms.
_WORK = {
    "fp+n": (18, 0),
    "fixed-point": (125, 0),
    "broyden": (16, 1),
    "newton": (6, 5),
    "newton-armijo": (7, 6),
    "anderson": (30, 0),
    "lbfgs": (30, 0),
}

SMALLEST_IN_TEAM = 224  # below this n a thread does not pay, and even a hard item is soon done


def by_products(n: int) -> float:
    """`seconds` for the squaring kernel."""
    return 1e-7 + 1.5e-8 * n**2 + 5e-10 * n**3


def seconds(n: int, options: Options) -> float:
    """The time to invert one ordinary z of an n x n matrix, within a factor of about three."""
    if options.kernel == "array":
        return 3e-6 + 4e-7 * n**2 + 3e-9 * n**3
    if not options.needs_eigen:
        return by_products(n)
    eigendecompositions, hessians = _WORK[options.method]
    return eigendecompositions * (5e-5 + 4e-8 * n**2 + 1.5e-10 * n**3) + hessians * 5e-11 * n**4
