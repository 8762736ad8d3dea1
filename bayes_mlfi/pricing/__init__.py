"""Products as cash flows on a projection: premiums, reserves and portfolios."""
