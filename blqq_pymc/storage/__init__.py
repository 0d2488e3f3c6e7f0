"""Saved fits: one netCDF file, described in docs/saved-fits.md."""
