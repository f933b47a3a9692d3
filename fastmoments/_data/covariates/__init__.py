"""Take a least-squares fit out of the outcome: one pass to fit, one to subtract.

A *factor* sorts the rows into classes, each with a *code*: the by-groups, each
categorical covariate within them, and for a within fit the innermost groups. A
*stratum* is some rows with one code of each factor. Dummies are constant within
a stratum, so they enter only through the strata's means, and no matrix of rows
by dummies is ever made.

A common fit takes all rows as one by-group, and the real ones as a further factor.
"""
