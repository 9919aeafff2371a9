"""Excel workbooks."""

import io
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.files.cells import clean, decimal_marks
from kbinn_tf.files.layout import (
    HEAD_ROWS,
    Layout,
    Row,
    Wanted,
    check_nothing_above,
    find_layout,
    is_comment,
    is_footer,
)
from kbinn_tf.files.table import Table, check_size


def read_workbook(content: bytes, source: str, wanted: Wanted, sheet: str | None) -> Table:
    book = _open(content, formulas=False)
    page, head, layout = _choose_sheet(book, source, wanted, sheet)
    if len(book.sheetnames) > 1:
        source = f'{source}, sheet "{page.title}"'
    check_size(source, columns=len(layout.headers))
    check_nothing_above(source, head, layout)
    grid = _rows(page)
    notes = []
    end = len(grid)
    while end > layout.first_row and (_is_empty(grid[end - 1]) or is_footer(grid[end - 1], len(layout.headers))):
        end -= 1
    if closing := [index for index in range(end, len(grid)) if not _is_empty(grid[index])]:
        notes.append(f"Left out the closing text from row {closing[0] + 1}.")
    preamble = set(grid[: layout.first_row])
    filled = [index for index in range(layout.first_row, end) if not _is_empty(grid[index])]
    kept = [index for index in filled if grid[index] not in preamble and not is_comment(grid[index][0])]
    if not kept:
        raise InputError(f"{source} has no samples below its header.")
    blank_row = next((index + 1 for index in range(kept[0], end) if _is_empty(grid[index])), None)

    def load(columns: Sequence[int]) -> list[np.ndarray]:
        cells = [[_cell(grid[index], column) for index in kept] for column in columns]
        if any(cell is None for column in cells for cell in column) or len(kept) < len(grid) - layout.first_row:
            _check_formulas(content, page.title, grid, layout.first_row, columns, source)
        return [np.array(column, dtype=object) for column in cells]

    marks = decimal_marks(cell for row in head[layout.first_row :] for cell in row)
    shown = marks.pop() if len(marks) == 1 else ""
    return Table(source, layout.headers, load, np.array(kept) + 1, notes, shown, blank_row=blank_row)


def _open(content: bytes, formulas: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not bear on the values
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _rows(page: Any, count: int | None = None) -> list[tuple[object, ...]]:
    page.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_trimmed(row) for row in itertools.islice(page.iter_rows(values_only=True), count)]


def _trimmed(row: Row) -> tuple[object, ...]:
    end = len(row)
    while end and row[end - 1] is None:
        end -= 1
    return tuple(row[:end])


def _cell(row: Row, column: int) -> object:
    return row[column] if column < len(row) else None


def _is_empty(row: Row) -> bool:
    return not any(map(clean, row))


def _choose_sheet(book: Any, source: str, wanted: Wanted, sheet: str | None) -> tuple[Any, Sequence[Row], Layout]:
    pages = book.worksheets
    if sheet is not None:
        pages = [page for page in pages if page.title.casefold() == sheet.casefold()]
        if not pages:
            raise InputError(f'{source} has no sheet "{sheet}". {suggest(sheet, book.sheetnames)}')
    found = []
    for page in pages:
        head = _rows(page, HEAD_ROWS)
        if layout := find_layout(head, wanted):
            found.append(((layout.matches, page.sheet_state == "visible"), page, head, layout))
    if not found:
        raise InputError(
            f"{source} has no rows of numbers. If its cells are formulas, open it in a spreadsheet program and save it."
        )
    score, page, head, layout = max(found, key=lambda entry: entry[0])
    rivals = [entry[1].title for entry in found if entry[0] == score]
    if len(rivals) > 1 and (layout.matches or layout.header_row is None):
        raise InputError(f"{source}: the sheets {', '.join(rivals)} all fit. Choose one, as in --sheet={rivals[0]}.")
    return page, head, layout


def _check_formulas(
    content: bytes, title: str, grid: Sequence[Row], first_row: int, columns: Sequence[int], source: str
) -> None:
    """A formula that was never calculated reads as an empty cell, and must not pass for a missing sample."""
    formulas = _rows(_open(content, formulas=True)[title])
    for column in columns:
        cells = [
            (index, _cell(grid[index], column))
            for index in range(first_row, len(grid))
            if str(_cell(formulas[index], column)).startswith("=") and '""' not in str(formulas[index][column])
        ]
        if empty := [index for index, value in cells if value is None]:
            raise InputError(
                f"{source}, row {empty[0] + 1}: the formula {formulas[empty[0]][column]} has no stored value. "
                "Open the file in a spreadsheet program and save it."
            )
