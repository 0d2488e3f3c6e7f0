"""What the draws say of what identifies ρ, under selection or where one response explains the other."""

import numpy as np
from scipy.special import chdtrc

from blqq_pymc.errors import listing
from blqq_pymc.fitted.posterior import Posterior, interval_levels
from blqq_pymc.models.cautions.selection import excluded_columns
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.steps.chains.chain import DefaultSampler
from blqq_pymc.steps.choice import can_jump_in_rho, stand_in_profile
from blqq_pymc.steps.numerics.profile_jumps import RhoMode

LEVEL = 0.05  # of the test that the excluded predictors do nothing
WEAK_F = 10.0  # the first stage's F statistic, below which instruments are weak (Staiger and Stock, 1997)
TOLD = 1e-3  # the share of the posterior from which a second mode is told
NOTABLE = 0.1  # a mode's share of the posterior or of the draws; also the ratio between them that is a fault


def identification_cautions(
    spec: Specification, sampler: DefaultSampler, posterior: Posterior, rhos: np.ndarray, has_jumped: bool
) -> list[str]:
    """`rhos` are the draws as they were made, before any survey's rescaling."""
    problem = sampler.problem
    if not problem.is_rho_fragile:
        return []
    weak = _weak_instruments if spec.structure else _weak_exclusion
    found = [weak(spec, problem, posterior), _modes(spec, sampler, rhos.ravel(), has_jumped)]
    return list(filter(None, found))


def _excluded_draws(spec: Specification, problem: Problem, posterior: Posterior) -> np.ndarray | None:
    """The coefficients of the excluded predictors, if there are some and draws enough to test them."""
    role = spec.structure.explaining if spec.structure else "binary"
    draws = posterior.within_groups(spec).beta(role)[:, excluded_columns(spec, problem)]
    count, size = draws.shape
    return draws if size and count > 2 * size and draws.std(axis=0).all() else None


def _wald(draws: np.ndarray) -> float:
    scores = draws / draws.std(axis=0)
    mean, correlation = scores.mean(axis=0), np.atleast_2d(np.cov(scores, rowvar=False))
    return float(mean @ np.linalg.pinv(correlation) @ mean)


def _weak_instruments(spec: Specification, problem: Problem, posterior: Posterior) -> str | None:
    assert spec.structure is not None
    if (draws := _excluded_draws(spec, problem, posterior)) is None:
        return None
    if (statistic := _wald(draws) / draws.shape[1]) >= WEAK_F:
        return None
    source, target = spec.structure.source.name, spec.structure.target.name
    subject = "instruments are" if len(spec.excluded_predictors) > 1 else "instrument is"
    return (
        f"The {subject} weak: {source} depends little on {listing(spec.excluded_predictors)} (an F statistic "
        f"of {np.floor(10 * statistic) / 10:.1f}, where {WEAK_F:g} is the usual least). So the effect of "
        f"{source} on {target} rests largely on the prior and the assumed shape of the errors. Find a "
        "stronger instrument, or hold rho fixed at each of several values (rho=, --rho)."
    )


def _weak_exclusion(spec: Specification, problem: Problem, posterior: Posterior) -> str | None:
    if (draws := _excluded_draws(spec, problem, posterior)) is None:
        return None
    lower, upper = np.quantile(draws, interval_levels(1 - LEVEL / draws.shape[1]), axis=0)
    if ((lower > 0) | (upper < 0)).any():  # Wald's test misses this when the posterior has a long tail
        return None
    if chdtrc(draws.shape[1], _wald(draws)) < LEVEL:
        return None
    return (
        f"This selection model's exclusion restriction is weak: {spec.binary.name} does not clearly depend "
        f"on {listing(spec.excluded_predictors)}. So rho, and with it the coefficients of "
        f"{spec.continuous.name}, rest mostly on the assumption of {spec.options.errors} errors."
    )


def _modes(spec: Specification, sampler: DefaultSampler, rhos: np.ndarray, has_jumped: bool) -> str | None:
    is_own = can_jump_in_rho(sampler.problem)
    if (profile := sampler.profile if is_own else stand_in_profile(sampler.problem)) is None:
        return None
    modes = profile.modes
    places = np.searchsorted([mode.lowest for mode in modes[1:]], rhos)
    drawn = np.bincount(places, minlength=len(modes)) / len(rhos)
    told = [(mode, share) for mode, share in zip(modes, drawn, strict=True) if max(mode.share, share) >= TOLD]
    if len(told) < 2:
        return None
    if not is_own:
        simpler = "random effects" if spec.groupings else "mixture errors"
        fault = (
            f"Without its {simpler}, this model has {_count(told)} modes in rho, near "
            f"{' and '.join(f'{mode.rho:z.2f}' for mode, _ in told)}. With them it may too, and the chains "
            "cannot then be relied on to cross."
        )
    elif has_jumped or not (fault := _missed_mode(told, rhos)):
        shares = " and ".join(
            f"near {mode.rho:z.2f} ({_percent(share)} of the draws)" for mode, share in told
        )
        fault = f"The posterior has {_count(told)} modes in rho: {shares}."
    if spec.structure:
        subject, basis = f"The effect of {spec.structure.source.name} differs", "instrument"
    else:
        subject, basis = f"The coefficients of {spec.continuous.name} differ", "exclusion restriction"
    return (
        f"{fault} {subject} between them, so a mean may describe neither. Two modes often mean that "
        f"{spec.continuous.name} is skewed, so that a transformation may serve better, or that the {basis} "
        "is weak."
    )


def _missed_mode(modes: list[tuple[RhoMode, float]], rhos: np.ndarray) -> str:
    """By a sampler that does not jump. Each mode comes with its share of the draws."""
    best = max((mode for mode, _ in modes), key=lambda mode: mode.share)
    for mode, drawn in sorted(modes, key=lambda own: -own[0].share):
        if mode.share > NOTABLE and drawn < NOTABLE * mode.share:
            return (
                f"The chains put rho near {np.median(rhos):z.2f}, but missed another mode near "
                f"{mode.rho:z.2f}, which fits {'better' if mode is best else 'nearly as well'}. "
                "The collapsed sampler jumps between the two."
            )
        if drawn > NOTABLE and mode.share < NOTABLE**2 * drawn:
            return (
                f"Some chains stayed in a lesser mode with rho near {mode.rho:z.2f}, where the best has it "
                f"near {best.rho:z.2f}. The collapsed sampler jumps between the two."
            )
    return ""


def _count(modes: list) -> str:
    return "two" if len(modes) == 2 else "several"


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.01 <= share <= 0.99 else f"{share:.1%}"
