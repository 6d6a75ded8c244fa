"""NUTS through our transform against NumPyro's own, and what a step costs in JAX and Numba."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import constraints
from numpyro.distributions.transforms import CorrCholeskyTransform, biject_to
from numpyro.infer.hmc import hmc

import invgft
from invgft import designs
from loadtest.timing import fastest, machine

DAYS, STEPS = 250, 1000
CONCENTRATION = 2.0
WARMUP, DRAWS, CHAINS = 500, 2000, 3


def _returns(n: int, days: int) -> Any:
    rng = np.random.default_rng(n)
    C = invgft.inverse(designs.one_factor(n, rng, low=0.3, high=0.9)).C
    return rng.multivariate_normal(np.zeros(n), C, days)


def _of_matrix(y: Any) -> None:
    C = numpyro.sample("z", dist.LKJ(y.shape[1], CONCENTRATION))
    numpyro.sample("y", dist.MultivariateNormal(covariance_matrix=C), obs=y)


def _of_factor(y: Any) -> None:
    """The same posterior, in the form that suits CorrCholesky best: nothing is factorized."""
    L = numpyro.sample("z", dist.LKJCholesky(y.shape[1], CONCENTRATION))
    numpyro.sample("y", dist.MultivariateNormal(scale_tril=L), obs=y)


def _from_cholesky(draws: Any) -> Any:
    L = CorrCholeskyTransform()(draws)
    return L @ L.mT


def _sampler(model: Callable[[Any], None], y: Any) -> Callable[[Any], Any]:
    """A compiled chain, from its key to its draws and their counts of leapfrog steps."""
    setup = numpyro.infer.util.initialize_model(jax.random.key(0), model, model_args=(y,))
    start, advance = hmc(setup.potential_fn)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = advance(state)
        return state, (state.z["z"], state.num_steps)

    def chain(key: Any) -> Any:
        state = start(setup.param_info, WARMUP, rng_key=key)
        return jax.lax.scan(step, state, length=WARMUP + DRAWS)[1]

    return jax.jit(chain).lower(jax.random.key(0)).compile()


def _cost(chain: Callable[[Any], Any], to_matrices: Callable[[Any], Any]) -> tuple[float, ...]:
    """Seconds for a leapfrog step and for an effective sample, and effective samples for a draw.

    The time includes the warm-up. The effective size is the least among the correlations.
    """
    jax.block_until_ready(chain(jax.random.key(CHAINS)))  # loads the kernels
    started = time.process_time()
    runs = jax.block_until_ready([chain(jax.random.key(seed)) for seed in range(CHAINS)])
    seconds = time.process_time() - started
    draws, steps = map(np.array, zip(*runs, strict=True))
    effective = effective_sample_size(invgft.vecl(to_matrices(draws[:, WARMUP:]))).min()
    return seconds / steps.sum(), seconds / effective, effective / (CHAINS * DRAWS)


def nuts() -> None:
    print(f"\nNUTS on {DAYS} days under an LKJ prior, in processor time")
    print(" n  transform     us a step  us an effective sample  effective samples a draw")
    biject_to.register(constraints.corr_matrix, lambda _: invgft.numpyro.GFTTransform())
    for n in (5, 10):
        y = _returns(n, DAYS)
        ours = _cost(_sampler(_of_matrix, y), lambda z: invgft.inverse(z).C)
        theirs = _cost(_sampler(_of_factor, y), _from_cholesky)
        for name, (step, sample, share) in (("GFT", ours), ("CorrCholesky", theirs)):
            print(f"{n:2}  {name:12} {step * 1e6:10.1f} {sample * 1e6:23.0f} {share:25.2f}")
        print(f"    ratio for an effective sample: {ours[1] / theirs[1]:.2f}")


def _scanned(zs: Any) -> Any:
    return jax.lax.map(lambda z: (invgft.jax.inverse(z) ** 2).sum(), zs).sum()


def _filter_in_jax(mu: Any, y: Any) -> Any:
    def day(z: Any, y: Any) -> tuple[Any, Any]:
        value, score = jax.value_and_grad(invgft.jax.loglik)(z, y, 7.0)
        return mu + 0.98 * (z - mu) + 0.01 * score, value

    return jax.lax.scan(day, mu, y)[1].sum()


def _filter_in_numba(mu: Any, y: Any) -> float:
    work, z, score, total = invgft.numba.workspace(y.shape[1]), mu.copy(), np.empty_like(mu), 0.0
    for day in y:
        total += invgft.numba.loglik(z, day, 7.0, score, work)
        z = mu + 0.98 * (z - mu) + 0.01 * score
    return total


def _finished(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    compiled, arrays = jax.jit(function), [jnp.asarray(each) for each in arguments]
    return lambda: compiled(*arrays).block_until_ready()


def steps() -> None:
    y = _returns(10, STEPS)
    mu = invgft.forward(np.corrcoef(y.T))
    zs = invgft.score_filter(y, mu, 0.01, 0.98, df=7.0).z[:-1]
    rows = {
        "invgft.inverse, called from Python": lambda: [invgft.inverse(z) for z in zs],
        "inverse in lax.scan": _finished(_scanned, zs),
        "  with its gradient": _finished(jax.grad(_scanned), zs),
        "a filter in lax.scan": _finished(_filter_in_jax, mu, y),
        "  with the filter's gradient": _finished(jax.grad(_filter_in_jax), mu, y),
        "a filter in Numba": partial(numba.njit(_filter_in_numba), mu, y),
    }
    for call in rows.values():
        call()
    print("\nOne step at n = 10, in processor time")
    for name, seconds in zip(
        rows, fastest(*rows.values(), rounds=5, clock=time.process_time), strict=True
    ):
        print(f"{name:36}{seconds / STEPS * 1e6:7.1f} us")


if __name__ == "__main__":
    numpyro.enable_x64()
    print(machine())
    steps()
    nuts()
