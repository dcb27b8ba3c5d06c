"""Tables stacked in one sheet, each under a title of its own, such as one for each date, expiry or type."""

import dataclasses
import itertools

import numpy as np

from marketron_bayes.market.options import ReadOptions
from marketron_bayes.market.quotes.layout import matrix, titles
from marketron_bayes.market.quotes.layout.headers import find_header, find_table, has_quotes
from marketron_bayes.market.quotes.layout.vocabulary import GIVES_EXPIRY
from marketron_bayes.tables import cells, limits
from marketron_bayes.tables.grids import RawTable


def split(grid: RawTable, reading: ReadOptions) -> list[list[RawTable]]:
    """Cut a sheet above the title of each repeat of its header. A header that repeats alone cuts nothing.

    Returns:
        Groups of tables to be read together. Tables that differ only in their quote dates share a group, so
        that years of daily tables are read in one pass. Within a group, the header is in the same row.
    """
    filled = cells.filled(grid.cells)
    kept = grid.cells[filled.any(axis=1)]
    rows = np.where(filled, grid.cells, "")[filled.any(axis=1)]
    if not len(rows):
        return [[grid]]
    top, is_matrix = max(find_header(rows, reading.mapping), 0), False
    if not has_quotes(rows[top]) and (found := matrix.find_labels(rows)):
        top, is_matrix = found[0], True
    # Only the words of a header must repeat, since a matrix's strikes may change from date to date.
    words = [j for j, cell in enumerate(rows[top]) if not matrix.is_label(cell)]
    headers = (top + np.flatnonzero((rows[top:, words] == rows[top, words]).all(axis=1))).tolist()
    if top == 0 or len(headers) < 2 or not words:
        return [[grid]]

    data_pattern = _label_pattern(rows[top + 1])
    header_at = {0: top}  # Each table's header row, by the row at which its title starts.
    for above, header in itertools.pairwise(headers):
        start = header
        while start > max(above + 1, header - top) and not _is_data(rows[start - 1], data_pattern):
            start -= 1
        if start < header:
            header_at[start] = header
            limits.check_tables(grid.name, len(header_at))
    parts = [dataclasses.replace(grid, cells=part) for part in np.split(kept, list(header_at)[1:])]

    title_rows = [kept[start:header] for start, header in header_at.items()]
    found_titles = [titles.read_title(each) for each in title_rows]
    if (
        not is_matrix
        and not any("expiry" in title for title in found_titles)
        and _lacks_expiry(parts[0], reading)
    ):
        headings = {titles.heading(row, {"expiry"}).get("expiry") for each in title_rows[1:] for row in each}
        first_headings = {titles.heading(row, {"expiry"}).get("expiry") for row in title_rows[0]}
        if headings - first_headings - {None}:
            return [[grid]]  # The titles' dates are expiries, and are read as the headings of groups of rows.
    title_dates = {title.get("downloaded") for title in found_titles}
    if None in title_dates or len(title_dates) < 2:
        return [[part] for part in parts]
    groups: dict[bytes, list[RawTable]] = {}
    for part, (start, header) in zip(parts, header_at.items(), strict=True):
        padding = np.full((top - (header - start), kept.shape[1]), None, dtype=object)
        aligned = dataclasses.replace(part, cells=np.vstack([padding, part.cells]))
        groups.setdefault((rows[header] != "").tobytes(), []).append(aligned)
    return list(groups.values())


def _lacks_expiry(grid: RawTable, reading: ReadOptions) -> bool:
    meanings = {meaning for meaning, _ in find_table(grid, reading.mapping).positions}
    return not (meanings & GIVES_EXPIRY or reading.expiry)


def _label_pattern(row: np.ndarray) -> np.ndarray:
    return np.array([matrix.is_label(cell) for cell in row])


def _is_data(row: np.ndarray, data_pattern: np.ndarray) -> bool:
    """Whether a row has its numbers and dates where the first row of data has them."""
    if matrix.is_label(row[0]) != data_pattern[0]:
        return False
    return bool((_label_pattern(row) & data_pattern).sum() > data_pattern.sum() / 2)
