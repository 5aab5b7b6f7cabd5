"""Workbooks and Parquet files as rows of cells."""

from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

from hetsim.inputs.files import compression, formats
from hetsim.inputs.tables.layout import BLOCK_ROWS, SAMPLE_ROWS, Layout, Row
from hetsim.inputs.tables.roles import folded
from hetsim.support.errors import InputError, unknown
from hetsim.support.extras import optional_module
from hetsim.support.limits import MAX_OBJECTS, require_at_most

NO_VALUE = "#no stored value"
"""Stands for a formula that was never calculated."""


def workbook_rows(path: Path, layout: Layout) -> Iterator[Row]:
    """The rows of one sheet. The book is read twice, since a formula with no stored value looks like an empty cell."""
    openpyxl, content = optional_module("openpyxl", "xlsx"), formats.whole(path)
    with formats.through_library(path, ".xlsx workbook"):
        values, formulas = (openpyxl.load_workbook(content, read_only=True, data_only=only) for only in (True, False))
        for sheet in (*values.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()  # some exporters understate the size
        name = _chosen_sheet(path, formulas, layout.sheet)
        rows = zip(count(1), values[name].iter_rows(), formulas[name].values)
        for number, stored, written in islice(rows, layout.skip, None):
            yield Row(number, [_stored_text(cell, formula) for cell, formula in zip(stored, written)])


def _chosen_sheet(path: Path, book: Any, wanted: str | None) -> str:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        found = [name for name, sheet in sheets.items() if any(map(any, islice(sheet.values, SAMPLE_ROWS)))]
        if len(found) > 1:
            raise InputError(f"{path} has the sheets {found}. Set sheet to one of them.")
    elif not (found := [name for name in sheets if folded(name) == folded(wanted)]):
        raise InputError(f"{path}: {unknown('sheet', wanted, sheets)}")
    return str((found or list(sheets))[0])


def _stored_text(cell: Any, formula: Any) -> str:
    """A cell's stored value as text. A formula whose result is empty text has the type "str", and was calculated."""
    never_calculated = cell.value is None and formula is not None and cell.data_type != "str"
    return NO_VALUE if never_calculated else _cell_text(cell.value)


def parquet_rows(path: Path, streamed: bool) -> Iterator[Row]:
    """The names of the columns, and then the rows. Only a file that is `streamed` may have any number of rows."""
    parquet = optional_module("pyarrow.parquet", "parquet")
    with formats.through_library(path, "Parquet file"):
        file = parquet.ParquetFile(formats.whole(path) if compression.is_compressed(path) else path)
        if not streamed:
            require_at_most(f"rows in {path}", file.metadata.num_rows, MAX_OBJECTS)
        numbers = count(1)
        yield Row(next(numbers), file.schema_arrow.names)
        for batch in file.iter_batches(BLOCK_ROWS):
            for cells in zip(*(map(_cell_text, column.to_pylist()) for column in batch.columns)):
                yield Row(next(numbers), list(cells))


def _cell_text(value: Any) -> str:
    """A value in a form that can be read in one way only. Dates and times come out as ISO 8601."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value).strip()
