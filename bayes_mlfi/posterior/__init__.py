"""Labelled draws with their model: summary, verdict, comparison, save and load."""
