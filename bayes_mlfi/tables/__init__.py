"""Tables in and out of files, in every format and as people save them. Knows no layout."""

from bayes_mlfi.tables.reader import OpenTable, open_table, read_table
from bayes_mlfi.tables.writer import csv_text, write_table

__all__ = ["OpenTable", "csv_text", "open_table", "read_table", "write_table"]
