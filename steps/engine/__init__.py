"""The sampler for any row law with any number of linear predictors. Other folders plug into it."""
