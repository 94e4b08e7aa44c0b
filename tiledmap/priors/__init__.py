"""Priors: what a scene is expected to look like. They take and give arrays, and nothing else.

`mixture`, `filters` and `denoiser` are the Gaussian mixture over cliques that `clean` learns from
the scene. `labels` is its counterpart for class maps. `ising` and `edges` are the papers' priors.
"""
