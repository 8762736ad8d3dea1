"""The multi-state family: rates that are log-linear in covariates, a trend and a shared factor."""
