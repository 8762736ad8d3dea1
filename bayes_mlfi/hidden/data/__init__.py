"""Reading deaths, and surveys of the prevalence of care."""
