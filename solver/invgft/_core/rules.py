"""The limits, safeguards and stopping rules that all kernels share.

The functions are plain arithmetic, so that the compiled kernels can compile these very lines.
The constants of the line search and the stall rule are those of the paper's section S2.
"""

EPS = 2.0**-52

MAX_Z = 1000.0  # the limit on |z|; that on |x0| is n times this
SAFE_EIGENVALUE = -10.0  # with no eigenvalue of log C below it, a likelihood keeps ten digits

LARGEST_IN_LANES = 32  # beyond this n, a matrix in each SIMD lane crowds the cache

ARMIJO = 1e-4  # the share of the predicted decrease of f that a step must achieve
SHORTEST_STEP = 1e-8  # below it the line search gives way to a fixed-point step
NEAR = 1e-3  # a step may go untested only while max |ell| is below this
UNCERTIFIABLE = 1e-12  # a relative change of f too small to be told from rounding
STALL_BELOW = 1e-9  # a residual under this that fails to halve counts as a stall
STALLS = 3  # stalls in a row before only fixed-point steps are taken


def rounding_floor(n: int, norm: float) -> float:
    """The most residual that is put down to rounding, when A is n x n with the given 2-norm."""
    return 32 * EPS * (n + norm)


def definite_margin(n: int) -> float:
    """A smallest eigenvalue of C above which no Cholesky factorization breaks down.

    It is twice Demmel's bound for a unit diagonal. So if C minus this much of the identity
    factorizes in one implementation, then C factorizes in all.
    """
    return n * (n + 1) * EPS
