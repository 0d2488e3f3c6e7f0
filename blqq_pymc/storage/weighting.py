"""The training rows' counts, or their weights and clusters in a survey, as arrays of numbers."""

from typing import Any

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.rows.survey import Clusters
from blqq_pymc.models.rows.weighting import UNWEIGHTED, Weighting
from blqq_pymc.models.specification import Specification


def weighting_as_numbers(weighting: Weighting) -> dict[str, Any]:
    """Variables for the rows' dataset. The ids of strata and clusters are not kept."""
    variables = {} if weighting.weights is None else {"weights": ("training_row", weighting.weights)}
    if (clusters := weighting.clusters) is not None:
        variables["clusters"] = "training_row", clusters.of_rows
        variables["strata"] = "cluster", clusters.strata
        variables["stratum_sizes"] = "stratum", clusters.sizes
    return variables


def weighting_from_numbers(spec: Specification, arrays: dict[str, np.ndarray]) -> Weighting:
    if spec.options.weight_column is None:
        return UNWEIGHTED
    weights, survey = arrays["weights"], spec.options.survey
    is_sound, clusters = weights.shape == arrays["rows"].shape[:1], None
    if survey is not None:
        of_rows, strata, sizes = (arrays[name] for name in ("clusters", "strata", "stratum_sizes"))
        is_sound &= (
            of_rows.shape == weights.shape and _are_places(of_rows, strata) and _are_places(strata, sizes)
        )
        clusters = Clusters(
            of_rows, strata, sizes, np.arange(len(sizes)), survey.lone_clusters == "certainty"
        )
    if not is_sound:
        raise InputError("it is damaged, since its weights do not match its rows")
    return Weighting(weights, clusters)


def _are_places(places: np.ndarray, among: np.ndarray) -> bool:
    return bool(((places >= 0) & (places < len(among))).all())
