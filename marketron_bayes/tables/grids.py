"""From any source to tables of raw cells. Formats are told apart by content, never by the file's name."""

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.tables import limits, nested
from marketron_bayes.tables.archives import ZIP, unpack
from marketron_bayes.tables.limits import Budget

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[str | os.PathLike[str] | pd.DataFrame]

TOP_ROWS = 100  # The separator and the header are sought in this many rows.
LAST_SHEET_ROW = 2**20
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclasses.dataclass(frozen=True)
class RawTable:
    """One sheet, titles and header included. A cell is text, a number or a date; None pads short rows."""

    name: str
    cells: np.ndarray
    separator: str = ""


def each_source(source: Source) -> list[Any]:
    """`source` as a list of paths and DataFrames."""
    single = str | os.PathLike | pd.DataFrame
    items = list(source) if isinstance(source, Iterable) and not isinstance(source, single) else [source]
    if not items or not all(isinstance(item, single) for item in items):
        raise InputError("The source must be a path, a DataFrame, or a list of them that is not empty.")
    return items


def read_grids(source: str | os.PathLike[str] | pd.DataFrame) -> list[RawTable]:
    """Every sheet of one source: one for a text file, several for a workbook or an archive."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame("The DataFrame", source)]
    grids, failures, budget = [], [], Budget(str(source))
    try:
        for name, data in unpack(Path(source).expanduser()):
            try:
                grids += _from_bytes(name, data, budget)
            except limits.TooLarge:
                raise
            except InputError as error:
                failures.append(error)
            limits.check_tables(str(source), len(grids))
    except MemoryError:
        raise InputError(f"{source} does not fit in memory. Split it by date or by underlying.") from None
    if not grids:
        raise failures[0] if failures else InputError(f"{source} is empty. Download or export it again.")
    return grids


def _from_bytes(name: str, data: bytes, budget: Budget) -> list[RawTable]:
    if data.startswith((ZIP, b"PAR1")):
        try:
            return (_from_workbook if data.startswith(ZIP) else _from_parquet)(name, data, budget)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The two libraries raise a dozen kinds of error for a damaged file.
            raise InputError(f"{name} is damaged ({type(error).__name__}). Export it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel workbook. Save it as .xlsx or CSV.")
    text = _decode(data).rstrip("\x00\x1a")
    start = text[:4096].lstrip()
    if not start:
        return []
    if start.count("\x00") > len(start) / 300 or start.lower().startswith(("<!", "<?", "<html", "%pdf")):
        raise InputError(f"{name} is not a table. Give CSV, JSON, xlsx or Parquet, plain or in gzip or zip.")
    if nested.looks_like_json(start):
        return [RawTable(name, nested.flatten(name, text, budget))]
    return [_from_text(name, text, budget)]


def _decode(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace").lstrip("\ufeff")
    start = data[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 3:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # Digits and separators are ASCII in every code page, so a wrong guess can touch only words. Detection
    # is erratic on a few stray bytes, and those are nearly always Western: an accent, a space, a currency.
    codes = np.frombuffer(data[:100_000], np.uint8) > 127
    if (codes[1:] & codes[:-1]).sum() < codes.sum() / 3:
        return data.decode("cp1252", errors="replace")
    import charset_normalizer

    match = charset_normalizer.from_bytes(data[:100_000]).best()
    return data.decode(match.encoding if match else "cp1252", errors="replace")


def _separator(lines: list[str]) -> str:
    """The separator of a text file.

    Of the candidates that most lines have equally often, it is the one that splits a header into the most words.
    Commas lose a tie, since they may be decimal marks.
    """
    lines = [line[:10_000] for line in lines if line.strip()]
    words = {}
    for separator in "\t;|,":
        rows = [next(csv.reader([line], delimiter=separator)) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if max(widths.values(), default=0) > len(rows) / 5:
            words[separator] = max(sum(any(map(str.isalpha, cell)) for cell in row) for row in rows)
    return max(words, key=words.__getitem__, default=" ")


def _from_text(name: str, text: str, budget: Budget) -> RawTable:
    text = text.replace("\r\n", "\n").replace("\r", "\n").strip("\n")
    separator = _separator([line[0] for line in itertools.islice(re.finditer(".+", text), TOP_ROWS)])
    budget.spend(max(text.count("\n") * limits.BYTES_PER_ROW, text.count(separator) * 4))
    lines = text.split("\n")
    # Quoted separators and runs of spaces separate no columns, so this bound is generous and `_pad` is exact.
    limits.check_shape(name, 1, max(line.count(separator) for line in lines) // 100, 0)

    def split(lines: Iterable[str], strict: bool) -> Iterator[tuple[str, ...]]:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
        return (tuple(map(sys.intern, row)) for row in reader if row)

    try:
        rows = list(split(lines, strict=True))
    except csv.Error:  # A stray quotation mark must not swallow the rows below it.
        limit = csv.field_size_limit()
        mended = (line.replace('"', "") if line.count('"') % 2 else line for line in lines)
        rows = list(split((line[:limit] for line in mended), strict=False))
    if _has_unnamed_row_names(rows, lines):
        rows[0] = ("", *rows[0])
    return RawTable(name, _pad(name, rows), separator)


def _has_unnamed_row_names(rows: list[tuple[str, ...]], lines: list[str]) -> bool:
    """R's `write.table` starts each row with its name, in quotes, and leaves that column out of the header."""
    body = rows[1:TOP_ROWS]
    one_longer = (
        bool(body) and all(len(row) == len(rows[0]) + 1 for row in body) and any(row[-1] for row in body)
    )
    return (
        one_longer
        and len({row[0] for row in body}) == len(body)
        and (lines[1].startswith('"') or body[0][0] == "1")
    )


def _pad(name: str, rows: Sequence[Sequence[Any]]) -> np.ndarray:
    width = max(map(len, rows[:TOP_ROWS]), default=0) + 1  # The spare column shows rows that run over.
    limits.check_shape(name, len(rows), width - 1, sum(map(len, rows)))
    cells = np.full((len(rows), width), None, dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = row[:width]
    return cells


def _from_workbook(name: str, data: bytes, budget: Budget) -> list[RawTable]:
    import openpyxl

    grids = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which hold no data.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with contextlib.closing(book):
            limits.check_tables(name, len(book.worksheets))
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                if rows := _filled_rows(name, sheet.iter_rows(values_only=True), budget):
                    grids.append(RawTable(f"{name}:{sheet.title}", _pad(name, rows)))
    return grids


def _filled_rows(name: str, sheet: Iterable[Sequence[Any]], budget: Budget) -> list[Sequence[Any]]:
    """A workbook stores neither empty cells nor a text twice, so both are counted against the limit here."""
    rows, stored = [], 0
    for index, row in enumerate(sheet):
        if index >= LAST_SHEET_ROW:
            raise ValueError("a row beyond the last of a sheet")
        budget.spend(max(len(row) * limits.BYTES_PER_CELL, limits.BYTES_PER_ROW))
        if filled := [j for j, cell in enumerate(row) if cell is not None]:
            budget.spend(sum(len(row[j]) for j in filled if isinstance(row[j], str)))
            rows.append(row[: filled[-1] + 1])
            limits.check_shape(name, len(rows), filled[-1] + 1, stored := stored + len(filled))
    return rows


def _from_parquet(name: str, data: bytes, budget: Budget) -> list[RawTable]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    meta = file.metadata
    flat = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
    limits.check_shape(name, 1, meta.num_columns, 0)
    budget.spend(meta.num_rows * max(len(flat) * limits.BYTES_PER_CELL, limits.BYTES_PER_ROW))
    groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
    Budget(name).spend(sum(group.total_byte_size for group in groups))
    for index, column in enumerate(meta.schema):
        if column.path in flat and column.physical_type == "BYTE_ARRAY":
            for size in _text_sizes(data, meta, column.path, [group.column(index) for group in groups]):
                budget.spend(size)
        elif column.path in flat:
            budget.spend(meta.num_rows * column.length)
    return [_from_frame(name, file.read(columns=flat, use_threads=False).to_pandas())]


def _text_sizes(data: bytes, meta: Any, column: str, chunks: list[Any]) -> Iterator[int]:
    """The bytes in a Parquet column of text, a part at a time, found without writing out its repeats."""
    import pyarrow.compute
    import pyarrow.parquet

    if any(encoding.startswith("DELTA") for chunk in chunks for encoding in chunk.encodings):
        # No text is longer than its chunk.
        longest = max(chunk.total_uncompressed_size for chunk in chunks)
        options, rows = {}, max(1, limits.SIZE_LIMIT // 4 // longest)
    else:
        options, rows = {"read_dictionary": [column]}, 2**20
    file = pyarrow.parquet.ParquetFile(io.BytesIO(data), metadata=meta, **options)
    for batch in file.iter_batches(rows, columns=[column], use_threads=False):
        for texts in batch.columns:
            if isinstance(texts, pyarrow.DictionaryArray):
                yield pyarrow.compute.binary_length(texts.dictionary).take(texts.indices).sum().as_py() or 0
            else:
                yield texts.nbytes


def _from_frame(name: str, frame: pd.DataFrame) -> RawTable:
    """Each level of the column labels becomes a row, and an index that may mean something becomes columns."""
    is_matrix = pd.api.types.is_numeric_dtype(frame.columns.dtype) and 0 not in (
        *frame.columns[:1],
        *frame.index[:1],
    )
    if is_matrix or any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.reset_index(allow_duplicates=True)
    labels = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    cells = np.vstack([np.array(labels, dtype=object), frame.astype(object).to_numpy()])
    cells[pd.isna(cells)] = None
    return RawTable(name, cells)
