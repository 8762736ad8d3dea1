"""A population's deaths and rate tables, read in the same way for both families."""
