"""The report's figures, each as a function that returns a matplotlib figure."""

from bayes_mlfi.report.futures import occupancy, premiums, survival

__all__ = ["occupancy", "premiums", "survival"]
