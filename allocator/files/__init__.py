"""Files as people save them: one reader for tables, one for program files, and a safe CSV writer.

Each form of a file gives the clean file's result. Where a file can be read in two ways, the
`InvalidInput` names the row, the column, the cause and the option that settles it.
"""

from allocator.files.candidates import candidate_from_fields, candidates_from_lines, read_candidates
from allocator.files.documents import read_document, write_document
from allocator.files.events import read_events
from allocator.files.export import csv_line
from allocator.files.outcomes import read_outcomes
from allocator.files.reader import parse_table, read_table
from allocator.files.results import Results, read_results
from allocator.files.table import Table

__all__ = [
    "Results",
    "Table",
    "candidate_from_fields",
    "candidates_from_lines",
    "csv_line",
    "parse_table",
    "read_candidates",
    "read_document",
    "read_events",
    "read_outcomes",
    "read_results",
    "read_table",
    "write_document",
]
