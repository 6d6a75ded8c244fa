"""Sample the correlation matrix of daily stock returns under an LKJ prior, with NumPyro.

    pip install ".[numpyro]" skfolio
    python examples/lkj_posterior.py

NUTS moves in z, where every vector is a valid correlation matrix and the posterior is close to
normal. The prior is stated for C, and `GFTTransform` carries it over to z with its Jacobian.

The prices are the sample of S&P 500 stocks that comes with skfolio.
"""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from skfolio.datasets import load_sp500_dataset

import invgft

STOCKS = ["XOM", "CVX", "JPM", "BAC", "KO"]
DAYS = 250
CONCENTRATION = 2.0


def standardized_returns():
    returns = np.log(load_sp500_dataset()[STOCKS]).diff().iloc[-DAYS:]
    return ((returns - returns.mean()) / returns.std()).to_numpy()


def model(y):
    to_matrix = invgft.numpyro.GFTTransform()
    prior = dist.LKJ(y.shape[1], CONCENTRATION)
    z = numpyro.sample("z", dist.TransformedDistribution(prior, to_matrix.inv))
    numpyro.deterministic("C", to_matrix(z))
    df = 2 + numpyro.sample("excess_df", dist.Gamma(2, 0.1))
    numpyro.factor("returns", invgft.jax.loglik(z, y, df).sum())


def main():
    numpyro.enable_x64()
    y = standardized_returns()
    sample = np.corrcoef(y.T)
    nuts = NUTS(model, init_strategy=init_to_value(values={"z": invgft.forward(sample)}))
    mcmc = MCMC(nuts, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    draws = mcmc.get_samples()

    print("pair      sample  posterior  90% interval")
    for i, j in itertools.combinations(range(len(STOCKS)), 2):
        low, median, high = np.quantile(draws["C"][:, i, j], [0.05, 0.5, 0.95])
        pair = f"{STOCKS[i]}:{STOCKS[j]}"
        print(f"{pair:9} {sample[i, j]:6.2f} {median:10.2f}  {low:.2f} to {high:.2f}")
    print(f"degrees of freedom: {2 + np.median(draws['excess_df']):.1f}")
    print(f"fewest effective samples: {effective_sample_size(draws['z'][None]).min():.0f}")


if __name__ == "__main__":
    main()
