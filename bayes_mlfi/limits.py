"""Sizes past which input is refused before memory is taken. Each is well above real use."""

from typing import SupportsFloat

from bayes_mlfi.errors import InputError

LIMITS = {
    "states": 60,  # a set of states is one 64-bit mask
    "transitions": 500,
    "terms": 200,  # of one formula, and its ordinary columns
    "columns": 2_000,  # with those of groups and smooths
    "design entries": 100_000_000,  # distinct rows times columns: 0.8 GB for each copy
    "coefficients": 5_000,
    "periods": 1_000,
    "cells": 50_000_000,
    "draws": 200_000,
    "chains": 64,
    "people": 20_000_000,
    "interviews": 180_000_000,  # people times waves
    "simulated lives": 100_000_000,
    "unpacked bytes": 20 * 2**30,
}


def enforce(what: str, size: SupportsFloat, cure: str) -> None:
    """Refuse `size` if it is past the limit on `what`."""
    if float(size) > LIMITS[what]:
        raise InputError(f"{float(size):,.0f} {what} is past the limit of {LIMITS[what]:,}. {cure}")
