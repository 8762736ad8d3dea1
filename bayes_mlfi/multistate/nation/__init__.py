"""A nation's deaths and prevalence in a multi-state fit, alone or beside a survey."""
