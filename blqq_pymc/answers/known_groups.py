"""The model given some groups' effects, at the draws at which those were kept."""

from dataclasses import dataclass, replace

import numpy as np

from blqq_pymc.fitted.posterior import Posterior, evenly_spaced
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.laws.group_draws import GroupDraws
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Indices, NormalComponents, PredictiveLaw, RowLaw
from blqq_pymc.models.rows.groups import first_groups


@dataclass(frozen=True, eq=False)
class GivenGroups:
    """Its `known` arguments are by (row, grouping): a fitted group's position, or −1 to average over them."""

    record: Record
    within: Parameters[RowLaw]
    spreads: GroupDraws
    picks: tuple[np.ndarray, ...]  # each draw's chain, and its place among those kept

    def components(self, x2: np.ndarray) -> NormalComponents:
        """Of some rows' own errors."""
        components = self.within.law_within_groups(x2).normal_components()
        assert components is not None
        return components

    def at(self, draws: np.ndarray) -> "GivenGroups":
        picks = tuple(own[draws] for own in self.picks)
        return replace(self, within=self.within.at(draws), spreads=self.spreads.at(draws), picks=picks)

    def indices(self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray) -> Indices:
        """By (row, draw), with the known groups' effects, on the scale of a row's own error."""
        indices = self.within.indices(x1, x2)
        for k, own in enumerate(known.T):
            if self.record.groups is not None and (rows := np.flatnonzero(own >= 0)).size:
                distinct, back = np.unique(own[rows], return_inverse=True)
                for response, x in enumerate((x1, x2)):
                    columns = self.spreads.columns(k, response, x[rows])
                    for j in np.flatnonzero(columns.any(axis=0)).tolist():
                        indices[response][rows] += columns[:, j, None] * self._effects(k, j, distinct)[back]
        return indices

    def rows(self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray) -> tuple[RowLaw, Indices]:
        """The law and the indices, by (row, draw)."""
        law, indices = self.predictive(x1, x2, known, None)
        assert isinstance(law, RowLaw)
        return law, indices

    def predictive(
        self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray, dependence: Dependence | None
    ) -> tuple[PredictiveLaw, Indices]:
        """The same for rows whose explaining response may be unknown."""
        is_unknown = known < 0
        added = self.spreads.added(
            x1, x2, is_unknown[0] if (is_unknown == is_unknown[0]).all() else is_unknown
        )
        return self.within.completed(x2, self.indices(x1, x2, known), added, dependence)

    def as_regression(
        self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray
    ) -> tuple[Parameters[RowLaw], np.ndarray, np.ndarray]:
        """For rows of one law and known groups: a model with their effects as coefficients, and designs."""
        designs, betas = [], []
        for response, (x, beta) in enumerate(
            ((x1, self.within.beta_binary), (x2, self.within.beta_continuous))
        ):
            blocks, coefficients = [x[:, : beta.shape[1]]], [beta]
            for k, own in enumerate(known.T):
                distinct, columns = np.unique(own), self.spreads.columns(k, response, x)
                for j in np.flatnonzero(columns.any(axis=0)).tolist():
                    blocks.append(columns[:, j, None] * (own[:, None] == distinct))
                    coefficients.append(self._effects(k, j, distinct).T)
            designs.append(np.hstack(blocks))
            betas.append(np.hstack(coefficients))
        return Parameters(betas[0], betas[1], self.within.law), designs[0], designs[1]

    def loadings(self, x1: np.ndarray, x2: np.ndarray, groups: np.ndarray) -> Indices:
        """By (row, draw, variable), what each white variable of these rows' groups adds to the indices."""
        on_u, on_y = [], []
        for k, of_rows in enumerate(groups.T):
            if not (distinct := np.unique(of_rows[of_rows >= 0])).size:
                continue
            is_member, of_group = (of_rows[:, None] == distinct)[:, None], self.spreads.loadings(k, x1, x2)
            for j in np.flatnonzero(self.spreads.roots[k].any(axis=(0, 1))):
                on_u.append(is_member * of_group.binary[..., j, None])
                on_y.append(is_member * of_group.continuous[..., j, None])
        return Indices(np.concatenate(on_u, axis=-1), np.concatenate(on_y, axis=-1))

    def _effects(self, k: int, effect: int, groups: np.ndarray) -> np.ndarray:
        """By (group, draw)."""
        assert self.record.groups is not None
        places = first_groups(self.spreads.groupings)[k] + groups[:, None]
        return self.record.groups.effects[*self.picks, effect, places]


def given_groups(
    record: Record, most: int | None = None, posterior: Posterior | None = None, needs_effects: bool = True
) -> GivenGroups:
    """At all the draws that can serve, or at most `most` of them."""
    posterior, groups, spec = posterior or record.posterior, record.groups, record.specification
    (chains, draws), stride = posterior.shape, groups.stride if groups and needs_effects else 1
    kept = -(-draws // stride)
    chain, place = np.divmod(np.arange(chains * kept)[evenly_spaced(chains * kept, most)], kept)
    flat = chain * draws + stride * place
    return GivenGroups(
        record, posterior.within_groups(spec).at(flat), posterior.group_draws(spec).at(flat), (chain, place)
    )
