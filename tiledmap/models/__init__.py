"""Likelihoods, priors, PSFs and estimators, in NumPy and SciPy alone."""
