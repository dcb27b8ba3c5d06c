"""How large a file may be once it is unpacked, whatever its format makes of repeats and empty cells."""

from marketron_bayes.errors import InputError

SIZE_LIMIT = 256 * 2**20  # The bytes in one file, once unpacked. A full SPX chain is about 2 MB.
BYTES_PER_CELL = 8  # What a cell counts for besides its text, in a format that does not store it as text.
BYTES_PER_ROW = 64  # A row counts for at least this much.
MOST_COLUMNS = 2000
MOST_TABLES = 1000  # This counts sheets, the members of an archive, and stacked tables.
MOST_PADDING = 30  # A large table may have this many cells for each one that the file stores.


class Budget:
    """Counts a file's bytes against the size limit. Each part is counted before it is built in memory."""

    def __init__(self, name: str) -> None:
        self.name, self.used = name, 0

    def spend(self, size: int) -> None:
        self.used += size
        if self.used > SIZE_LIMIT:
            raise TooLarge(
                f"{self.name} holds more than {SIZE_LIMIT / 2**20:g} MB once unpacked, the limit for one file. "
                "Split it by date or by underlying."
            )


class TooLarge(InputError):
    """A file beyond a limit. It is refused whole, even if another of its parts could be read."""


def check_shape(name: str, rows: int, columns: int, stored: int) -> None:
    """Refuse a table that is too wide, or that would be nearly all padding around its `stored` cells."""
    if columns > MOST_COLUMNS:
        raise TooLarge(
            f"{name} has more than {MOST_COLUMNS} columns, the limit for one table. "
            "Keep only the columns that are needed, next to each other."
        )
    if rows * columns > 10**6 + MOST_PADDING * stored:
        raise TooLarge(
            f"{name} has {columns} columns of which a row fills about {stored // rows}, which is beyond the "
            "limit for empty cells. Give every row the same columns."
        )


def check_tables(name: str, count: int) -> None:
    if count > MOST_TABLES:
        raise TooLarge(f"{name} holds more than {MOST_TABLES} tables, the limit for one file. Split it.")
