"""Reading and writing tables in every format, as people save them.

Nothing here knows the layouts of data, such as visits, spells or counts.
"""

from bayes_mlfi.tables.reader import OpenTable, open_table, read_table
from bayes_mlfi.tables.writer import csv_text, write_table

__all__ = ["OpenTable", "csv_text", "open_table", "read_table", "write_table"]
