"""Labelled draws with a typed record: convergence, summary, replicas, save and load."""
