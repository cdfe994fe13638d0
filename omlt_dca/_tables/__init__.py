"""Read tables as people and spreadsheets save them, and write tables that stay text.

A messy file gives the same numbers as a clean one, or an error that names the line and column.
"""

from omlt_dca._tables.reading import read_table
from omlt_dca._tables.table import Table
from omlt_dca._tables.text import read_text
from omlt_dca._tables.writing import write_table

__all__ = ["Table", "read_table", "read_text", "write_table"]
