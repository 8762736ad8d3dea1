"""The RAND HRS longitudinal file and its sister surveys, to and from visits."""

from bayes_mlfi.data.hrs.reader import read_hrs
from bayes_mlfi.data.hrs.writer import to_hrs

__all__ = ["read_hrs", "to_hrs"]
