"""The collapsed sampler, which integrates U out. docs/samplers.md explains its moves."""
