"""Solvers for the covariance W and the correction v of the refined mean field."""
