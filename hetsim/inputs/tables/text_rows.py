"""A text file as rows of cells, with its comments set aside.

The head, and any chunk with something odd in it, is split a line at a time. The bulk goes to NumPy's parser.
"""

import csv
import re
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetsim.inputs.files import text
from hetsim.inputs.files.text import Chunk, Line
from hetsim.inputs.tables import aligned, delimiters, numerals, roles
from hetsim.inputs.tables.delimiters import ALIGNED, NONE, SPACE, Fits
from hetsim.inputs.tables.layout import Layout, Row, sample_of
from hetsim.inputs.tables.numerals import is_number
from hetsim.support.errors import InputError
from hetsim.support.limits import require_at_most

MAX_COMMENTS = 1_000_000
"""Comment lines in a file. Each is remembered, so this bounds their memory."""

_PLAIN_COMMENT = re.compile(r"\s*+(#[\s\[]|#++$|%[ %\t]|%$|// )")
_FIELDS = re.compile(r"#fields(?::\s*+|\t)(.+)", re.IGNORECASE)
"""The line that names the columns of a log, as in the W3C's extended format."""
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *+"(?:[^"]++|"")*+$')
_NO_CONTENT = " \t;,\u00a0"


class Block(NamedTuple):
    """Some columns of many rows: an array for each column of numbers, and a list for each column of text."""

    lines: Any
    columns: list[Any]


class TextRows:
    """The rows of a text file, for one pass.

    Attributes:
        lead: The comments above the first row, which may declare what the file holds.
        layout: The user's keys, and what a `#Fields:` line settles.
        comment_lines: The numbers of all the comment lines so far.
        commented_header: The names in the last comment of the lead, if there is one for each column.
        waiting: The lines that were taken from the file and are not yet rows.
        last_cells: The last row of the latest `bulk_block`.
    """

    def __init__(self, path: Path, layout: Layout, fits: Fits, is_trace: bool, by_number: bool) -> None:
        """A trace may have any length, and an id in its body may begin with a comment's mark.

        `by_number` says that the user counts the columns. In a file of evenly many words, those are then the words.
        """
        self.path = path
        self.layout = layout
        self.delimiter: str = layout.delimiter or ","
        self.lead: list[Line] = []
        self.comment_lines: set[int] = set()
        self.commented_header: list[str] = []
        self.waiting: deque[Line] = deque()
        self.last_cells: list[str] = []
        self._gutters: aligned.Gutters = []
        self._fields: list[str] = []
        self._comments_in_body = not is_trace if layout.comments is None else layout.comments
        self._chunks = text.chunks(path, layout.encoding, streamed=is_trace)

        marked = self._take_marked_lines()
        fields = [(line.number, found[1]) for line in marked if (found := _FIELDS.match(line.text))]
        if fields and layout.comments is not False:
            self._fields, self._comments_in_body = fields[-1][1].split(), True
            self.layout = layout.model_copy(update={"comments": True})
        sample = sample_of(self._lines_of_data(), lambda line: len(line.text))
        notes = _semicolon_comments(sample)
        rulers = [line.text for line in sample if aligned.RULER.fullmatch(line.text)]
        sample = [line for line in sample[len(notes) :] if line.text not in rulers]
        self._settle_delimiter(sample or [line for line in marked if not _PLAIN_COMMENT.match(line.text)], fits, rulers)
        if self.delimiter == ALIGNED or (layout.delimiter is None and self.delimiter in (SPACE, NONE)):
            self._settle_gutters(sample, keeps_words=by_number and (is_trace or self.delimiter == SPACE))
        marked_data = self._data_among(marked, sample) if marked else []
        self.lead = marked[: len(marked) - len(marked_data)] + notes
        self.comment_lines.update(line.number for line in self.lead)
        sample[:0] = marked_data
        if self.lead and sample:
            self.commented_header = self._names_in(self.lead[-1].text, len(self._cells(sample[-1])))
        if self._fields and sample and len(self._fields) == len(self._cells(sample[-1])) and layout.header is None:
            mark = " " if self.delimiter in (SPACE, ALIGNED, NONE) else self.delimiter
            sample.insert(0, Line(fields[-1][0], mark.join(self._fields)))
            self.layout = self.layout.model_copy(update={"header": True})
        self.waiting.extendleft(reversed(sample))

    def rows(self) -> Iterator[Row]:
        lines = self._lines_of_data()
        for line in lines:
            if line.text.count('"') % 2 and _OPEN_QUOTE.search(line.text):
                line = self._until_quote_closes(line, lines)
            yield Row(line.number, self._cells(line))

    def bulk_block(self, types: dict[int, type], width: int | None, decimal: str | None) -> Block | None:
        """Parse the next chunk at once. If it is not plain, return None and leave its lines waiting for `rows`.

        Args:
            types: For each wanted column, `np.int64`, `float`, or `object` for text.
            width: The number of cells that every line must have, or None for any.
            decimal: The decimal mark, if it is known yet.
        """
        if self.waiting or (chunk := next(self._chunks, None)) is None:
            return None
        point_in_doubt = float in types.values() and decimal != "." and "." in chunk.content
        columns = self._whole_numbers(chunk, types, width)
        if columns is None and not point_in_doubt and self._is_plain(chunk):
            columns = self._parsed(chunk, types, width)
        if columns is None:
            self.waiting.extend(chunk.numbered())
            return None
        self.last_cells = self._cells(chunk.last_line())
        return Block(chunk.numbers, columns)

    def _whole_numbers(self, chunk: Chunk, types: dict[int, type], width: int | None) -> list[Any] | None:
        """The wanted columns, or None unless every line is just `width` whole numbers, as in most large networks.

        Such a chunk is one long list of numbers, which NumPy parses twice as fast as it does lines.
        """
        if width is None or self._gutters or set(types.values()) != {np.int64} or max(types) >= width:
            return None
        mark = {SPACE: "\t" if "\t" in chunk.content else " ", NONE: ","}.get(self.delimiter, self.delimiter)
        content, line_count = chunk.content.encode(errors="replace"), len(chunk.numbers)
        marks_of_a_line = mark.encode() * (width - 1) + b"\n"
        if content.translate(None, b"0123456789") + b"\n" != marks_of_a_line * line_count:
            return None
        try:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns of an empty cell
                numbers = np.fromstring(content.replace(b"\n", mark.encode()), np.int64, sep=mark)
        except (ValueError, Warning):
            return None
        if len(numbers) != width * line_count or numbers.max() == np.iinfo(np.int64).max:  # too large a one is clipped
            return None
        return [numbers[column::width] for column in types]

    def _is_plain(self, chunk: Chunk) -> bool:
        """Whether NumPy's parser splits the chunk just as `delimiters.split` does."""
        content = chunk.content
        if self._gutters:
            return False
        # One character is found far faster than several.
        if self._comments_in_body and ("#" in content or "%" in content or ("/" in content and "// " in content)):
            return False
        if '"' in content and (self.delimiter in (SPACE, NONE) or ' "' in content or content.count('"') % 2):
            return False
        return self.delimiter != SPACE or content.isascii()

    def _parsed(self, chunk: Chunk, types: dict[int, type], width: int | None) -> list[Any] | None:
        """The wanted columns, or None if a line is uneven or a cell is empty or no allowed number."""
        if self.delimiter == NONE and types == {0: object}:
            columns: list[Any] = [chunk.lines()]
        else:
            parsed = sorted(types) if width is None else range(width)
            record = np.dtype([(str(column), types.get(column, "U1")) for column in parsed])
            try:
                with warnings.catch_warnings(action="error"):  # older NumPy only warns as it cuts 1.5 to 1
                    found = np.loadtxt(
                        chunk.lines(),
                        record,
                        comments=None,
                        delimiter={SPACE: None, NONE: "\0"}.get(self.delimiter, self.delimiter),
                        usecols=parsed if width is None else None,
                        quotechar='"',
                        ndmin=1,
                    )
            except (ValueError, OverflowError, Warning):
                return None
            if len(found) != len(chunk.numbers):
                return None
            columns = [found[str(c)].tolist() if kind is object else found[str(c)] for c, kind in types.items()]
        content = chunk.content
        if self.delimiter != SPACE and (" " in content or "\t" in content or not content.isascii()):
            columns = [list(map(str.strip, cells)) if isinstance(cells, list) else cells for cells in columns]
        sound = all(all(cells) if isinstance(cells, list) else numerals.are_allowed(cells) for cells in columns)
        return columns if sound else None

    def _lines(self) -> Iterator[Line]:
        """The lines after `skip` that hold anything. All state is in `waiting`, so several of these may take turns."""
        while True:
            while self.waiting:
                line = self.waiting.popleft()
                if line.number > self.layout.skip and line.text.strip(_NO_CONTENT):
                    yield line
            if (chunk := next(self._chunks, None)) is None:
                return
            self.waiting.extend(chunk.numbered())

    def _lines_of_data(self) -> Iterator[Line]:
        for line in self._lines():
            if not self._comments_in_body:
                yield line
            elif self._has_comment_mark(line.text) if self.layout.comments else _PLAIN_COMMENT.match(line.text):
                if self._fields and (fields := _FIELDS.match(line.text)) and fields[1].split() != self._fields:
                    raise InputError(f"{self.path}, line {line.number}: the fields change here. Split the file there.")
                self.comment_lines.add(line.number)
                require_at_most(f"comment lines in {self.path}", len(self.comment_lines), MAX_COMMENTS)
            else:
                yield line

    def _take_marked_lines(self) -> list[Line]:
        """The lines at the top that may be comments."""
        marked: list[Line] = []
        for line in self._lines():
            if not self._has_comment_mark(line.text):
                self.waiting.appendleft(line)
                break
            marked.append(line)
            require_at_most(f"comment lines in {self.path}", len(marked), MAX_COMMENTS)
        return marked

    def _has_comment_mark(self, line: str) -> bool:
        if self.layout.comments is not None:
            return self.layout.comments and line.lstrip().startswith(("#", "%", "//"))
        return bool(_PLAIN_COMMENT.match(line) or re.match(r"\s*[#%].* |#[a-z_]+\t.*[a-z]", line))

    def _settle_delimiter(self, sample: list[Line], fits: Fits, rulers: list[str]) -> None:
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?', sample[0].text)):  # as Excel writes it
            self.delimiter = self.layout.delimiter or declared[1]
            del sample[0]
        elif rulers and self.layout.delimiter in (None, ALIGNED) and (gutters := aligned.under_ruler(rulers[0])):
            self.delimiter, self._gutters = ALIGNED, gutters
        elif sample and self.layout.delimiter is None and self._has_a_word_for_each_field(sample):
            self.delimiter = SPACE
        elif sample and self.layout.delimiter is None:
            try:
                self.delimiter = delimiters.detect(str(self.path), sample, fits, self.layout.decimal == ",")
            except csv.Error as error:
                raise InputError(f"{self.path}: {error}. Correct it, or set delimiter.") from None

    def _has_a_word_for_each_field(self, sample: list[Line]) -> bool:
        words = (delimiters.split(line.text, SPACE) for line in sample)
        return "\t" not in sample[0].text and all(len(own) == len(self._fields) > 1 for own in words)

    def _settle_gutters(self, sample: list[Line], keeps_words: bool) -> None:
        """Take columns that line up by their positions, where words would not give each line the same cells."""
        texts = [line.text for line in sample]
        if not self._gutters and (self.delimiter == ALIGNED or (not keeps_words and aligned.words_fail(texts))):
            self._gutters = aligned.under_header(texts)
        if self._gutters:
            self.delimiter = ALIGNED
        elif self.delimiter == ALIGNED:
            raise InputError(f"{self.path} has no header under which its columns line up. Set skip, or delimiter.")

    def _data_among(self, marked: list[Line], sample: list[Line]) -> list[Line]:
        """Those of the last marked lines that are data after all, whose first name merely begins with the mark."""
        model = self._cells((sample or marked)[-1])
        alike = list(takewhile(lambda line: self._lines_up(line, model), reversed(marked)))[::-1]
        if not alike or not sample or any(map(is_number, model)):
            return alike
        seen = {cell for line in sample for cell in self._cells(line)}
        if not all(seen.isdisjoint(self._cells(line)) for line in alike):
            return alike
        if len(model) > 1:
            raise InputError(
                f"{self.path}, line {alike[0].number}: {alike[0].text!r} could be a comment or data. "
                "Set comments = true or comments = false."
            )
        return []

    def _lines_up(self, line: Line, model: list[str]) -> bool:
        """Whether a marked line has numbers and text in the same columns as a row of data."""
        if _PLAIN_COMMENT.match(line.text) or self.layout.comments:
            return False
        cells = self._cells(line)
        return list(map(is_number, cells)) == list(map(is_number, model)) and not roles.has_ends(cells)

    def _names_in(self, comment: str, width: int) -> list[str]:
        """The names in a comment such as '# from, to' or '#Fields: from to', if there is one for each column."""
        content = re.sub(r"^[\s#%/]*+(\w++:\s++)?", "", comment)
        readings = (delimiters.split(content, mark) for mark in (self.delimiter, ",", SPACE) if mark != ALIGNED)
        return next((cells for cells in readings if len(cells) == width and not any(map(is_number, cells))), [])

    def _until_quote_closes(self, line: Line, lines: Iterator[Line]) -> Line:
        """Join the lines of a row that has a line break inside a quoted cell."""
        parts, length = [line.text], len(line.text)
        for more in lines:
            parts.append(more.text)
            length += len(more.text)
            if more.text.count('"') % 2:
                return Line(line.number, " ".join(parts))
            if length > csv.field_size_limit():  # so long a cell comes from a stray quotation mark
                break
        raise InputError(f"{self.path}, line {line.number}: a quotation mark is never closed. Close or remove it.")

    def _cells(self, line: Line) -> list[str]:
        if self._gutters:
            return aligned.split(line.text, self._gutters)
        try:
            return delimiters.split(line.text, self.delimiter)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line.number}: {error}. Correct it, or set delimiter.") from None


def _semicolon_comments(sample: list[Line]) -> list[Line]:
    """The lines at the top that begin with a semicolon, unless the lines below show that it is the delimiter."""
    notes = list(takewhile(lambda line: line.text.startswith(";"), sample))
    return notes if sample[len(notes) :] and ";" not in sample[len(notes)].text else []
