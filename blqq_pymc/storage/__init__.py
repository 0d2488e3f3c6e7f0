"""Saved fits: one netCDF file, described in docs/saved-fits.md."""

from blqq_pymc.storage.description import require_storable
from blqq_pymc.storage.netcdf import load, save

__all__ = ["load", "require_storable", "save"]
