"""Train a network whose output is a correlation matrix.

The correlations of four variables depend on a feature. The network sees only the feature and one
observation for each, and learns the whole dependence by maximum likelihood.
"""

from typing import Any

import torch

import invgft.torch

N = 4


class CorrelationLayer(torch.nn.Linear):
    """Maps features to n x n correlation matrices. Any weights give a valid one."""

    def __init__(self, features: int, n: int) -> None:
        super().__init__(features, n * (n - 1) // 2)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return invgft.torch.inverse(super().forward(features))


def true_correlations(stress: torch.Tensor) -> torch.Tensor:
    """One factor, on which every variable loads more as the stress goes from -1 to 1."""
    loadings = torch.tensor([0.6, 0.5, -0.4, 0.55], device=stress.device) * (1 + 0.6 * stress)
    common = loadings[:, :, None] * loadings[:, None]
    return common + torch.diag_embed(1 - loadings**2)


def gaussian(C: torch.Tensor) -> Any:
    return torch.distributions.MultivariateNormal(C.new_zeros(N), C)


def main() -> None:
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    layers = torch.nn.Linear(1, 8), torch.nn.Tanh(), CorrelationLayer(8, N)
    network = torch.nn.Sequential(*layers).to(device)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    grid = torch.linspace(-1, 1, 21, device=device)[:, None]

    def report(when: str) -> None:
        error = (network(grid) - true_correlations(grid)).abs().mean().item()
        print(f"Mean error of a correlation {when} training: {error:.3f}")

    report("before")
    for _ in range(100):
        stress = 2 * torch.rand(512, 1, device=device) - 1
        observed = gaussian(true_correlations(stress)).sample()
        loss = -gaussian(network(stress)).log_prob(observed).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    report("after")


if __name__ == "__main__":
    main()
