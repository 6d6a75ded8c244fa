"""The recursions. Each has the `step` and the `adjoint` of `driver.Recursion`."""

from typing import NamedTuple

from invgft._kernels.recursion.algebra import (
    Indices,
    Output,
    Table,
    Vector,
    block_means,
    dot,
    elements,
    mean,
)

PARTS = 3
MARKET, GROUPS, REST = range(PARTS)


class Elementwise(NamedTuple):
    """z[t + 1] = mu + b (z[t] - mu) + a s[t], with an a and a b for each element."""

    mu: Vector
    a: Vector
    b: Vector
    gradients: Output  # a row each for mu, a and b

    def step(self, t: int, z: Vector, score: Vector, following: Vector) -> None:
        for k in elements(len(z)):
            following[k] = self.mu[k] + self.b[k] * (z[k] - self.mu[k]) + self.a[k] * score[k]

    def adjoint(self, t: int, z: Vector, score: Vector, later: Vector, direction: Vector) -> None:
        for k in elements(len(z)):
            self.gradients[0, k] += later[k] * (1 - self.b[k])
            self.gradients[1, k] += later[k] * score[k]
            self.gradients[2, k] += later[k] * (z[k] - self.mu[k])
            direction[k] = self.a[k] * later[k]
            later[k] *= self.b[k]


class Components(NamedTuple):
    """The same, with an a and a b for each of three parts: the market, the groups and the rest.

    The parts of a vector are its mean, its means over the blocks less that, and what remains. They
    are orthogonal projections, so z - mu can be split afresh each day, and z is all the state.
    """

    mu: Table  # a row for each fold
    fold: Indices  # of each day, and of the day after the last
    a: Vector
    b: Vector
    block: Indices  # of each element: its pair of groups
    sizes: Vector  # of each block
    grad_mu: Output
    gradients: Output  # a row each for a and b
    means: Output  # scratch: (1, blocks)
    parts: Output  # (3, d)

    def step(self, t: int, z: Vector, score: Vector, following: Vector) -> None:
        for k in elements(len(z)):
            following[k] = z[k] - self.mu[self.fold[t], k]
        _split(self, following)
        for k in elements(len(z)):
            following[k] = self.mu[self.fold[t + 1], k]
        _add_parts(self, following, self.b)
        _split(self, score)
        _add_parts(self, following, self.a)

    def adjoint(self, t: int, z: Vector, score: Vector, later: Vector, direction: Vector) -> None:
        _split(self, later)
        for part in range(PARTS):
            own = self.parts[part]
            self.gradients[0, part] += dot(own, score)
            self.gradients[1, part] += dot(own, z) - dot(own, self.mu[self.fold[t]])
        for k in elements(len(z)):
            self.grad_mu[self.fold[t + 1], k] += later[k]
            direction[k] = later[k] = 0.0
        _add_parts(self, direction, self.a)
        _add_parts(self, later, self.b)
        for k in elements(len(z)):
            self.grad_mu[self.fold[t], k] -= later[k]


def _split(recursion: Components, v: Vector) -> None:
    """Set the parts of v."""
    means, parts, overall = recursion.means[0], recursion.parts, mean(v)
    block_means(means, v, recursion.block, recursion.sizes)
    for k in elements(len(v)):
        own = means[recursion.block[k]]
        parts[MARKET, k], parts[GROUPS, k], parts[REST, k] = overall, own - overall, v[k] - own


def _add_parts(recursion: Components, out: Vector, weights: Vector) -> None:
    for part in range(PARTS):
        for k in elements(len(out)):
            out[k] += weights[part] * recursion.parts[part, k]
