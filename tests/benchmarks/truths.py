"""The true densities of the accuracy study."""

import numpy as np
from scipy import stats


class Mixture:
    def __init__(self, weights, parts):
        self.weights, self.parts = np.array(weights, float) / np.sum(weights), parts

    def pdf(self, x):
        return sum(w * part.pdf(x) for w, part in zip(self.weights, self.parts, strict=True))

    def ppf(self, p):
        tail = stats.norm.sf(8)
        low, high = min(d.ppf(tail) for d in self.parts), max(d.isf(tail) for d in self.parts)
        x = np.linspace(low, high, 400001)
        cdf = sum(w * part.cdf(x) for w, part in zip(self.weights, self.parts, strict=True))
        return np.interp(p, cdf, x)


def normals(weights, means, sds):
    return Mixture(weights, [stats.norm(mean, sd) for mean, sd in zip(means, sds, strict=True)])


_powers = (2 / 3) ** np.arange(8)

# The first ten are those of Marron and Wand (1992).
MAIN = {
    "normal": stats.norm(),
    "skewed": normals([1, 1, 3], [0, 0.5, 13 / 12], [1, 2 / 3, 5 / 9]),
    "strongly_skewed": normals([1] * 8, 3 * (_powers - 1), _powers),
    "kurtotic": normals([2, 1], [0, 0], [1, 0.1]),
    "outlier": normals([1, 9], [0, 0], [1, 0.1]),
    "bimodal": normals([1, 1], [-1, 1], [2 / 3, 2 / 3]),
    "separated": normals([1, 1], [-1.5, 1.5], [0.5, 0.5]),
    "skewed_bimodal": normals([3, 1], [0, 1.5], [1, 1 / 3]),
    "trimodal": normals([9, 9, 2], [-1.2, 1.2, 0], [0.6, 0.6, 0.25]),
    "claw": normals([5, 1, 1, 1, 1, 1], [0, -1, -0.5, 0, 0.5, 1], [1] + [0.1] * 5),
    "lognormal": stats.lognorm(0.8),
    "gamma3": stats.gamma(3),
    "student3": stats.t(3),
    "exponential": stats.expon(),
    "beta25": stats.beta(2, 5),
    "laplace": stats.laplace(),
}

# Not looked at when the defaults were chosen. Keep it so.
HELD_OUT = {
    "student7": stats.t(7),
    "hyperbolic_secant": stats.hypsecant(),
    "noncentral_t": stats.nct(6, 1.5),
    "rayleigh": stats.rayleigh(),
    "inverse_gaussian": stats.invgauss(0.5),
    "singh_maddala": stats.burr12(2.8, 1.7),
    "f_8_20": stats.f(8, 20),
    "left_skewed": stats.loggamma(2),
    "beta_8_3": stats.beta(8, 3),
    "truncated_normal": stats.truncnorm(-1, 3),
    "exponentially_modified": stats.exponnorm(2),
    "cosine": stats.cosine(),
    "unequal_modes": normals([7, 3], [0, 3], [1, 0.6]),
    "small_far_mode": normals([19, 1], [0, 5], [1, 0.5]),
    "four_modes": normals([1, 1, 1, 1], [-3, -1, 1, 3], [0.5, 0.6, 0.5, 0.7]),
    "peak_on_slope": Mixture([5, 1], [stats.gamma(5), stats.norm(3, 0.3)]),
}

# A narrow and a wide normal with one centre, by the narrow one's share and relative width.
ONE_CENTRE = {
    f"{share:.0%} at {sd}": normals([1 - share, share], [0, 0], [1, sd])
    for share, sd in [(0.5, 0.3), (0.8, 0.25), (0.2, 0.2), (0.5, 0.1), (0.1, 0.05), (0.7, 0.03)]
}
