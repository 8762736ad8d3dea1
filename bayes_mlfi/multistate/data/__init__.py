"""Readers, checks, and the reduction of histories to the arrays that a likelihood needs."""
