"""Compiled passes over rows and draws, for large jobs under a law that is a sum of normal components.

`jobs` is the way in. It lays rows and draws out (`layout`, `work`) for the kernels, which summarise each row
or sum over rows. They find a few rows' `indices`, then their `chances` or `risks`, then their `quantiles`.
"""
