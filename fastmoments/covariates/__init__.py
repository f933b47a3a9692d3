"""Take a pooled least-squares fit out of the outcome: one pass to fit, one to subtract.

A *stratum* is a by-group with one value of each categorical covariate. Dummies
are constant within a stratum, so they enter only through the strata's means,
and no matrix of rows by dummies is ever made.
"""
