"""The collapsed sampler for errors other than the paper's: U and each row's component are summed out."""
