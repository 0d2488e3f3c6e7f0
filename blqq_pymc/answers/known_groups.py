"""The model given some groups' intercepts, at the draws at which those were kept."""

from dataclasses import dataclass, replace

import numpy as np

from blqq_pymc.fitted.groups import intercept_units
from blqq_pymc.fitted.posterior import Posterior, evenly_spaced
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Indices, NormalComponents, RowLaw
from blqq_pymc.models.rows.groups import first_groups


@dataclass(frozen=True, eq=False)
class GivenGroups:
    """Its `known` arguments are by (row, grouping): a fitted group's position, or −1 to average over them."""

    record: Record
    within: Parameters[RowLaw]
    covariances: np.ndarray  # (part, grouping, draw)
    picks: tuple[np.ndarray, ...]  # each draw's chain, and its place among those kept

    @property
    def components(self) -> NormalComponents:
        components = self.within.law.normal_components()
        assert components is not None
        return components

    def at(self, draws: np.ndarray) -> "GivenGroups":
        picks = tuple(own[draws] for own in self.picks)
        return replace(
            self, within=self.within.at(draws), covariances=self.covariances[..., draws], picks=picks
        )

    def averaged(self, is_unknown: np.ndarray) -> Covariance:
        """What these groupings add, by draw, or for several rows by (row, draw)."""
        return Covariance(*(is_unknown.astype(float) @ part for part in self.covariances))

    def indices(self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray) -> Indices:
        """By (row, draw), with the known intercepts, on the scale of a row's own error."""
        spec, groups, indices = self.record.specification, self.record.groups, self.within.indices(x1, x2)
        for first, own in zip(first_groups(spec.groupings), known.T, strict=False):
            if groups is not None and (rows := np.flatnonzero(own >= 0)).size:
                distinct, back = np.unique(first + own[rows], return_inverse=True)
                for j, unit in enumerate(intercept_units(spec)):
                    indices[j][rows] += (unit * groups.intercepts[*self.picks, j, distinct[:, None]])[back]
        return indices

    def loadings(self, groups: np.ndarray) -> Indices:
        """By (row, draw, effect): what each standard normal effect of these groups adds to the indices."""
        on_u, on_y = [], []
        for is_own, of_rows in zip(np.eye(groups.shape[1]), groups.T, strict=True):
            own, shared, of_y = self.averaged(is_own).root
            is_member = (of_rows[:, None] == np.unique(of_rows[of_rows >= 0]))[:, None]
            for u_part, y_part in ((own, 0 * own), (shared, of_y)):
                if u_part.any() or y_part.any():
                    on_u.append(is_member * u_part[:, None])
                    on_y.append(is_member * y_part[:, None])
        return Indices(np.concatenate(on_u, axis=-1), np.concatenate(on_y, axis=-1))

    def rows(self, x1: np.ndarray, x2: np.ndarray, known: np.ndarray) -> tuple[RowLaw, Indices]:
        """The law and the indices, by (row, draw). Rows that know the same groupings share one law."""
        is_unknown = known < 0
        added = self.averaged(is_unknown[0] if (is_unknown == is_unknown[0]).all() else is_unknown)
        binary, continuous = self.indices(x1, x2, known)
        return self.within.law.widened(added), Indices(binary / added.scale_of_u, continuous)


def given_groups(
    record: Record, most: int | None = None, posterior: Posterior | None = None, needs_intercepts: bool = True
) -> GivenGroups:
    """At all the draws that can serve, or at most `most` of them."""
    posterior, groups = posterior or record.posterior, record.groups
    (chains, draws), stride = posterior.shape, groups.stride if groups and needs_intercepts else 1
    kept = -(-draws // stride)
    chain, place = np.divmod(np.arange(chains * kept)[evenly_spaced(chains * kept, most)], kept)
    flat = chain * draws + stride * place
    within, covariances = posterior.within_groups(record.specification), posterior.group_covariances()
    return GivenGroups(record, within.at(flat), covariances[..., flat], (chain, place))
