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


_powers, _five, _six = (2 / 3) ** np.arange(8), np.arange(-2.0, 3), np.arange(6.0)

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

# Looked at, beside MAIN, when the defaults were chosen.
TUNING = {
    "student5": stats.t(5),
    "student10": stats.t(10),
    "logistic": stats.logistic(),
    "gumbel": stats.gumbel_r(),
    "weibull15": stats.weibull_min(1.5),
    "chi2_8": stats.chi2(8),
    "lognormal04": stats.lognorm(0.4),
    "beta22": stats.beta(2, 2),
    "uniform": stats.uniform(),
    "triangular": stats.triang(0.3),
    "skew_normal": stats.skewnorm(4),
    "half_normal": stats.halfnorm(),
    "fisk3": stats.fisk(3),
    "asymmetric_claw": normals(
        [0.5, *2 ** (1 - _five) / 31], [0, *_five + 0.5], [1, *2**-_five / 10]
    ),
    "smooth_comb": normals(2 ** (5 - _six), (65 - 96 * 0.5**_six) / 21, 32 / 63 / 2**_six),
    "shoulder": normals([3, 1], [0, 2], [1, 0.8]),
    "scale_mixture": normals([4, 1], [0, 0], [1, 3]),
    "three_apart": normals([1, 2, 1], [-4, 0, 3], [0.7, 1, 0.4]),
    "gamma_and_bump": Mixture([2, 1], [stats.gamma(4), stats.norm(10, 1)]),
    "flat_topped": stats.gennorm(4),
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
