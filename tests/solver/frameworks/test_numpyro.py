import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft

jax = pytest.importorskip("jax")
numpyro = pytest.importorskip("numpyro")
dist = pytest.importorskip("numpyro.distributions")


def test_a_distribution_of_correlation_matrices():
    z = np.random.default_rng(0).normal(scale=0.5, size=(3, 6))
    normal = dist.Normal(np.zeros(6), 0.5).to_event(1)
    matrices = dist.TransformedDistribution(normal, invgft.numpyro.GFTTransform())
    assert matrices.event_shape == (4, 4) and matrices.support is dist.constraints.corr_matrix
    expected = normal.log_prob(z) - np.linalg.slogdet(invgft.jacobian(z)).logabsdet
    found = jax.jit(lambda matrices, C: matrices.log_prob(C))(matrices, invgft.inverse(z).C)
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.kernels  # NumPy would take minutes
@pytest.mark.filterwarnings("ignore::invgft.ConvergenceWarning")  # the first steps are wild
@pytest.mark.slow
def test_nuts_recovers_the_variance_of_an_lkj_prior():
    n, concentration = 4, 2.0

    def model():
        prior = dist.TransformedDistribution(
            dist.LKJ(n, concentration), invgft.numpyro.GFTTransform().inv
        )
        numpyro.sample("z", prior)

    nuts = numpyro.infer.NUTS(model)
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    correlations = invgft.vecl(invgft.inverse(mcmc.get_samples()["z"]).C)
    # Each has the law of 2 Beta(a, a) - 1, where a = concentration - 1 + n / 2.
    variance = 1 / (2 * concentration + n - 1)
    assert_allclose(correlations.var(axis=0), variance, rtol=0.15)
    assert correlations.var() == pytest.approx(variance, rel=0.05)
