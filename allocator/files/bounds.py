"""The largest files that are read. `docs/files.md` lists these bounds."""

from allocator.errors import InvalidInput

TABLE_BYTES = 256 * 2**20
UNPACKED_WORKBOOK_BYTES = 256 * 2**20
DOCUMENT_BYTES = 2**20
ROWS = 5_000_000
COLUMNS = 1000
CELLS = 25_000_000
CELL_CHARACTERS = 131_072  # The bound of the csv module.


def require_at_most(limit: int, size: int, unit: str, name: str) -> None:
    if size > limit:
        raise InvalidInput(f"{name} has more than {limit:,} {unit}, which is the limit")
