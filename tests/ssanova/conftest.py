import numpy as np
import pandas as pd
import pytest

from statsmodels_penden.ssanova import SSDensity


@pytest.fixture(scope="session")
def chain():
    """Standard normal x0, x1, ...; neighbours have correlation 0.6 and are the only links."""

    def draw(n, dimension):
        values = np.random.default_rng(0).normal(size=(n, dimension))
        for j in range(1, dimension):
            values[:, j] = 0.6 * values[:, j - 1] + 0.8 * values[:, j]
        return pd.DataFrame(values).add_prefix("x")

    return draw


@pytest.fixture(scope="session")
def groups():
    rng = np.random.default_rng(1)
    g = rng.choice(["a", "b"], 200)
    return pd.DataFrame({"x": np.round(100 * rng.normal(g == "b")), "g": g})


@pytest.fixture(scope="session")
def by_group(groups):
    return SSDensity.from_formula("~ x * C(g)", groups).fit()


@pytest.fixture(scope="session")
def bivariate(chain):
    return SSDensity.from_formula("~ x0 * x1", chain(1000, 2)).fit()


@pytest.fixture(scope="session")
def trivariate(chain):
    return SSDensity.from_formula("~ (x0 + x1 + x2)**2", chain(600, 3), n_basis=25).fit(
        skip_iter=True
    )


@pytest.fixture(scope="session")
def integral():
    """The pdf's integral by Simpson's rule on an even grid, which the fit knows nothing of."""

    def integrate(density, domain, size, levels=None):
        pattern = np.r_[1, np.tile([4, 2], size // 2)[:-1], 1] / 3
        nodes, weights = (
            dict(levels or {}),
            np.ones(np.prod([len(v) for v in (levels or {}).values()], dtype=int)),
        )
        for name, (lower, upper) in domain.items():
            nodes[name] = np.linspace(lower, upper, size + 1)
            weights = np.outer(weights, pattern * (upper - lower) / size).ravel()
        points = pd.MultiIndex.from_product(nodes.values(), names=list(nodes)).to_frame(index=False)
        return density.pdf(points) @ weights

    return integrate
