"""The distributions that PyMC lacks, or has only on a scale that underflows."""

from typing import Any

import numpy as np

from blqq_pymc.stacks import careful_import, keeps_traced_variables

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pymc.logprob.transforms import Transform

# The default prior on σ² is so diffuse that most of it lies beyond the largest float.
LARGEST_DRAWN_LOG_SIGMA = 300.0
FAR_TAIL = -30.0  # erfc underflows soon after, and the asymptotic series is exact by then


class Whitening(Transform):
    """Coordinates in which normal coefficients are about N(0, 1) a posteriori, whatever their prior scale.

    The data are summed up as an estimate and a precision for each. Zero precision is the usual
    non-centred form. `forward` and `backward` take arrays as well as tensors.
    """

    name = "white"
    ndim_supp = 0

    def __init__(self, estimates: np.ndarray, precisions: np.ndarray) -> None:
        self.estimates, self.precisions = estimates, precisions

    def _mean_and_sd(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        prior_mean, prior_sd = inputs[-2:]
        sd = prior_sd / (1 + self.precisions * prior_sd**2) ** 0.5
        return prior_mean + (self.estimates - prior_mean) * self.precisions * sd**2, sd

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._mean_and_sd(inputs)
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._mean_and_sd(inputs)
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._mean_and_sd(inputs)[1]) + pt.zeros_like(value)


def log_phi(t: Any) -> Any:
    """log Φ(t), stable with its gradient in both tails. Near zero, its error is absolute: about 1e-16."""
    # Each branch sees only its own range, so that neither leaks a NaN into the gradient.
    is_far = t < FAR_TAIL
    near, far = pt.switch(is_far, FAR_TAIL, t), pt.switch(is_far, t, FAR_TAIL)
    w = 1 / far**2
    series = (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))) / (-far * np.sqrt(2 * np.pi))
    scaled = pt.switch(is_far, series, 0.5 * pt.erfc(-near / np.sqrt(2)))
    return pt.log(scaled) - pt.switch(is_far, t**2 / 2, 0.0)


def logit_beta(name: str, a: float, b: float, dims: str) -> Any:
    """logit r, where r ~ Beta(a, b). With small a and b, r itself rounds to 0 or 1."""
    return pm.CustomDist(
        name,
        np.float64(a),
        np.float64(b),
        dist=_draw_logit_beta,
        logp=logit_beta_logp,
        support_point=_zeros,
        dims=dims,
    )


def scaled_inverse_chi_square(name: str, nu: float, delta2: float, dims: str) -> Any:
    # PyTensor would make a round Python float a float32, and take its log-gamma in that precision.
    return pm.InverseGamma(name, np.float64(nu / 2), np.float64(nu * delta2 / 2), dims=dims)


def log_scale(name: str, nu: float, delta2: float) -> Any:
    """log σ, where σ² ~ scaled Inv-χ²(nu, delta2)."""
    shape, rate = np.float64(nu / 2), np.float64(nu * delta2 / 2)
    return pm.CustomDist(name, shape, rate, dist=_draw_log_scale, logp=_log_scale_logp, support_point=_zeros)


def latent_normal(name: str, mean: Any, sd: Any, z: Any, dims: str) -> Any:
    """A normal variable whose starting value has the sign that z asks for."""
    return pm.CustomDist(
        name, mean, sd, z, dist=_draw_normal, logp=_normal_logp, support_point=_signed_start, dims=dims
    )


def sign_indicator(name: str, u: Any, z: Any, dims: str) -> Any:
    """z = 1[u ≥ 0]."""
    return pm.CustomDist(
        name, u, twin_of(u), dist=_draw_sign, logp=_sign_logp, observed=z, dims=dims, dtype="int64"
    )


def twin_of(u: Any) -> Any:
    """What a predictive z is drawn from.

    A stored u agrees with the observed z, so a predictive z must not be drawn from it. Where PyMC would do
    that, z is drawn from a twin of u. The twin shares u's generator, and so equals any u that is drawn.
    """
    if not keeps_traced_variables():
        return u
    twin = u.owner.clone().outputs[u.index]
    twin.name = None
    return twin


def probit(name: str, index: Any, z: Any, dims: str) -> Any:
    """z ~ Bernoulli(Φ(index))."""
    return pm.CustomDist(
        name, index, dist=_draw_probit, logp=_probit_logp, observed=z, dims=dims, dtype="int64"
    )


def latent_mixture(name: str, log_odds: Any, main: Any, wider: Any, z: Any, dims: str) -> Any:
    """As `latent_normal`, for two normals, each a mean and sd. `log_odds` are those of the wider."""
    return pm.CustomDist(
        name,
        log_odds,
        *main,
        *wider,
        z,
        dist=_draw_mixture,
        logp=_latent_mixture_logp,
        support_point=_signed_start,
        dims=dims,
    )


def normal_mixture(name: str, log_odds: Any, main: Any, wider: Any, y: Any, dims: str) -> Any:
    return pm.CustomDist(
        name, log_odds, *main, *wider, dist=_draw_mixture, logp=_mixture_logp, observed=y, dims=dims
    )


def probit_mixture(name: str, log_odds: Any, main: Any, wider: Any, z: Any, dims: str) -> Any:
    """z ~ Bernoulli(Φ(main) or Φ(wider))."""
    return pm.CustomDist(
        name,
        log_odds,
        main,
        wider,
        dist=_draw_probit_mixture,
        logp=_probit_mixture_logp,
        observed=z,
        dims=dims,
        dtype="int64",
    )


def log_mixed(log_odds: Any, main: Any, wider: Any) -> Any:
    """The logarithm of a mixture of two densities, from theirs."""
    first, second = main - pt.softplus(log_odds), wider - pt.softplus(-log_odds)
    is_first = first > second
    return pt.switch(is_first, first, second) + pt.softplus(
        pt.switch(is_first, second - first, first - second)
    )


def _draw_mixture(log_odds: Any, mean: Any, sd: Any, wider_mean: Any, wider_sd: Any, *others: Any) -> Any:
    size = others[-1]
    is_wider = pm.Bernoulli.dist(p=pt.sigmoid(log_odds), size=size)
    return pm.Normal.dist(pt.switch(is_wider, wider_mean, mean), pt.switch(is_wider, wider_sd, sd), size=size)


def _mixture_logp(value: Any, log_odds: Any, mean: Any, sd: Any, wider_mean: Any, wider_sd: Any) -> Any:
    densities = (pm.logp(pm.Normal.dist(*normal), value) for normal in ((mean, sd), (wider_mean, wider_sd)))
    return log_mixed(log_odds, *densities)


def _latent_mixture_logp(value: Any, *inputs: Any) -> Any:
    return _mixture_logp(value, *inputs[:-1])


def _draw_probit_mixture(log_odds: Any, main: Any, wider: Any, size: Any) -> Any:
    chance = pt.exp(log_mixed(log_odds, log_phi(main), log_phi(wider)))
    return pm.Bernoulli.dist(p=pt.minimum(chance, 1), size=size)


def _probit_mixture_logp(value: Any, log_odds: Any, main: Any, wider: Any) -> Any:
    sign = 2 * value - 1
    mixed = log_mixed(log_odds, log_phi(sign * main), log_phi(sign * wider))
    return mixed + pt.switch(value < 0, -np.inf, np.float64(0))


def _draw_log_gamma(shape: Any, size: Any) -> Any:
    return pt.log(pm.Gamma.dist(shape + 1, 1.0, size=size)) - pm.Exponential.dist(1.0, size=size) / shape


def _draw_logit_beta(a: Any, b: Any, size: Any) -> Any:
    return _draw_log_gamma(a, size) - _draw_log_gamma(b, size)


def logit_beta_logp(value: Any, a: Any, b: Any) -> Any:
    log_beta_function = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)
    return -a * pt.softplus(-value) - b * pt.softplus(value) - log_beta_function


def _draw_log_scale(shape: Any, rate: Any, size: Any) -> Any:
    return pt.minimum(0.5 * (pt.log(rate) - _draw_log_gamma(shape, size)), LARGEST_DRAWN_LOG_SIGMA)


def _log_scale_logp(value: Any, shape: Any, rate: Any) -> Any:
    return np.log(2) + shape * (pt.log(rate) - 2 * value) - rate * pt.exp(-2 * value) - pt.gammaln(shape)


def _zeros(variable: Any, *_: Any) -> Any:
    return pt.zeros(variable.shape)


def _draw_normal(mean: Any, sd: Any, z: Any, size: Any) -> Any:
    return pm.Normal.dist(mean, sd, size=size)


def _normal_logp(value: Any, mean: Any, sd: Any, z: Any) -> Any:
    return pm.logp(pm.Normal.dist(mean, sd), value)


def _signed_start(variable: Any, *inputs: Any) -> Any:
    """The last input is z."""
    return 4 * inputs[-1] - np.float64(2)


def _draw_sign(u: Any, drawn: Any, size: Any) -> Any:
    return pm.Bernoulli.dist(p=pt.ge(drawn, 0).astype("float64"), size=size)


def _sign_logp(value: Any, u: Any, drawn: Any) -> Any:
    return pt.switch(pt.eq(value, pt.ge(u, 0)), np.float64(0), -np.inf)


def _draw_probit(index: Any, size: Any) -> Any:
    return pm.Bernoulli.dist(p=0.5 * pt.erfc(-index / np.sqrt(2)), size=size)


def _probit_logp(value: Any, index: Any) -> Any:
    return log_phi((2 * value - 1) * index) + pt.switch(value < 0, -np.inf, np.float64(0))
