"""Regression on covariates: their coding, the search, the errors and the result."""
