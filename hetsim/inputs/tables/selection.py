"""Keeping only the rows that `select` names."""

from hetsim.core.spec.names import listed
from hetsim.inputs.tables import headers
from hetsim.inputs.tables.layout import one_of
from hetsim.inputs.tables.table import Table
from hetsim.support.errors import InputError


def selected(table: Table) -> Table:
    """The table without the rows that its `select` leaves out. The columns that select are no longer candidates."""
    if not table.layout.select:
        return table
    tests = {find_keyed(table, "select", name): one_of(cells) for name, cells in table.layout.select.items()}
    headers.find_start(table, table.numeric)
    examples = listed(dict.fromkeys(row.cell(column) for column in tests for row in table.head[table.start :]))
    table.selecting = set(tests)
    if not table.keep(lambda row: all(test(row.cell(column)) for column, test in tests.items())):
        raise InputError(f"{table.path} has no row that select matches. Its first rows have {examples}.")
    return table


def find_keyed(table: Table, key: str, name: str | int) -> int:
    """The column that a key of a table such as `select` names. In a study, even a column's number is text there."""
    is_number = isinstance(name, str) and name.isdecimal() and name not in (table.names or table.head[0].cells)
    return headers.find_column(table, key, int(name) if is_number else name)


def example(table: Table, column: int, cell: str) -> str:
    """A table of keys that picks out this cell, as a study writes it."""
    return f'{{ "{table.name(column) or column + 1}" = "{cell}" }}'
