"""Writing and reading the file itself."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blqq_pymc.errors import InputError, warn
from blqq_pymc.output import atomic_path
from blqq_pymc.posterior import Posterior
from blqq_pymc.result import Fit, Run
from blqq_pymc.storage.description import describe_specification, require_storable, restore_specification
from blqq_pymc.tables import ColumnKind

FORMAT = 1
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
RUN_KEYS = ("sampler", "seed", "tune", "interrupted", "versions")
ROWS_GROUP = "constant_data"


def save(fit: Fit, path: str | os.PathLike[str], include_data: bool) -> None:
    require_storable(fit._spec)
    groups = fit._datasets()
    if include_data:
        groups[ROWS_GROUP] = _rows_as_numbers(fit._training_rows("include_data=True"), fit._kinds)
    elif "u" in fit._posterior.variables:
        warn("The saved fit holds the draws of u, whose signs reveal each training row's binary response.")
    description = {
        "model": describe_specification(fit._spec),
        "columns": fit._kinds,
        "missing_codes": fit._missing_codes,
        "run": {key: getattr(fit.run, key) for key in RUN_KEYS},
        "cautions": fit._cautions,
    }
    attrs = {
        "blqq_format": FORMAT,
        "blqq_description": json.dumps(description, default=_plain_number),
        "blqq_checksum": _checksum(groups),
    }
    # The file is made in memory: HDF5 does not survive a full disk well.
    image = io.BytesIO()
    xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups}).to_netcdf(image, engine="h5netcdf")
    with atomic_path(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file written by `Fit.save`. No code in the file is ever run."""
    attrs, groups = _read(Path(path).expanduser())
    try:
        if attrs["blqq_checksum"] != _checksum(groups):
            raise InputError("it is damaged, since its numbers do not match their checksum")
        return _restore(json.loads(attrs["blqq_description"]), groups)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"Cannot load {path}: it is damaged ({type(error).__name__}: {error}).") from error


def _read(path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    foreign = InputError(f"Cannot load {path}: it is not a fit saved by blqq-pymc.")
    try:
        with path.open("rb") as file:
            if not HDF5_SIGNATURE.startswith(file.read(len(HDF5_SIGNATURE))):
                raise foreign
    except OSError as error:
        raise InputError(f"Cannot load {path}: {error.strerror}.") from error
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, phony_dims="sort") as tree:
            version = tree.attrs.get("blqq_format")
            if not isinstance(version, int | np.integer) or version < 1:
                raise foreign
            if version > FORMAT:
                raise InputError(
                    f"Cannot load {path}: it has format {version}, from a newer blqq-pymc, and this one "
                    f"reads up to format {FORMAT}. Upgrade blqq-pymc."
                )
            return dict(tree.attrs), {name: node.to_dataset().load() for name, node in tree.children.items()}
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through almost any exception type
        raise InputError(f"Cannot load {path}: it is truncated or damaged.") from error


def _restore(description: dict[str, Any], groups: dict[str, xr.Dataset]) -> Fit:
    kinds = dict(description["columns"])
    spec = restore_specification(description["model"], kinds)
    variables, statistics = (
        {name: v.values for name, v in groups[g].items()} for g in ("posterior", "sample_stats")
    )
    for role, side in spec.sides.items():
        if variables[f"beta_{role}"].shape[2:] != (len(side.encoding.names),):
            raise InputError("it is damaged, since its draws do not match its formulas")
    run = Run(*(description["run"][key] for key in RUN_KEYS))
    rows = _rows_from_numbers(groups[ROWS_GROUP], kinds) if ROWS_GROUP in groups else None
    cautions = tuple(description["cautions"])
    return Fit(
        spec, Posterior(variables, statistics), run, cautions, kinds, description["missing_codes"], rows
    )


def _checksum(groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256()
    for group in sorted({"posterior", "sample_stats", ROWS_GROUP} & set(groups)):
        for name in sorted(groups[group].data_vars):
            digest.update(np.ascontiguousarray(groups[group][name].values, dtype="<f8"))
    return digest.hexdigest()


def _plain_number(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"This fit cannot be saved: {value!r} is neither text nor a number.")


def _rows_as_numbers(rows: pd.DataFrame, kinds: dict[str, ColumnKind]) -> xr.Dataset:
    """One matrix, with levels as their positions, since column names need not be valid netCDF names."""
    matrix = np.empty((len(rows), len(kinds)))
    for j, (name, kind) in enumerate(kinds.items()):
        if isinstance(kind, list):
            codes = rows[name].cat.set_categories(kind).cat.codes.to_numpy()
            matrix[:, j] = np.where(codes < 0, np.nan, codes)
        else:
            matrix[:, j] = rows[name].to_numpy(dtype=float, na_value=np.nan)
    return xr.Dataset({"rows": (("training_row", "column"), matrix)}, {"column": list(kinds)})


def _rows_from_numbers(saved: xr.Dataset, kinds: dict[str, ColumnKind]) -> pd.DataFrame:
    columns = {}
    for (name, kind), values in zip(kinds.items(), saved["rows"].values.T, strict=True):
        if isinstance(kind, list):
            columns[name] = pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), kind)
        else:
            columns[name] = pd.array(values, dtype="boolean") if kind == "boolean" else values
    return pd.DataFrame(columns)
