"""A text file as rows of cells, with its comments set aside."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, islice, takewhile
from pathlib import Path

from hetsim.inputs import delimiters, roles, text
from hetsim.inputs.layout import SAMPLE_ROWS, Layout, Row
from hetsim.inputs.numerals import is_number
from hetsim.support.errors import InputError

Line = tuple[int, str]

_PLAIN_COMMENT = re.compile(r"\s*(#\s|#+$|%[ %])")
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])\s*"[^"]*(""[^"]*)*$')
_END = "\0"


class TextRows:
    """`comments` counts those passed over. `commented_header` is the last before the data, if it fits that."""

    def __init__(self, path: Path, layout: Layout, fits: Callable[[int], bool], comments_in_body: bool) -> None:
        self.path, self.layout = path, layout
        self.delimiter: str = layout.delimiter or ","
        self.comments, self.commented_header, self.comment_lines = 0, list[str](), set[int]()
        self._comments_in_body = comments_in_body if layout.comments is None else layout.comments
        self._chunks, self.waiting = text.chunks(path, layout.encoding), deque[Line]()
        lines = (pair for pair in islice(self._lines(), layout.skip, None) if pair[1].strip(" \t;,\u00a0"))
        lead: list[Line] = []
        for pair in lines:
            if not self._could_be_comment(pair[1]):
                lines = chain([pair], lines)  # type: ignore[assignment]
                break
            lead.append(pair)
        self._body = filter(self._is_kept, lines)
        self._sample = list(islice(self._body, SAMPLE_ROWS))
        self._settle_delimiter(self._sample or [pair for pair in lead if not _PLAIN_COMMENT.match(pair[1])], fits)
        self._settle_lead(lead)

    def rows(self) -> Iterator[Row]:
        lines = chain(self._sample, self._body)
        for number, line in lines:
            while line.count('"') % 2 and _OPEN_QUOTE.search(line):  # a line break in a cell
                more = next(lines, None)
                if more is None or len(line) > 100_000:
                    raise InputError(
                        f"{self.path}, line {number}: a quotation mark is never closed. Close or remove it."
                    )
                line += " " + more[1]
            try:
                yield number, delimiters.split(line, self.delimiter)
            except csv.Error as error:
                raise InputError(f"{self.path}, line {number}: {error}. Correct it, or set delimiter.") from None

    def plain_block(self, width: int, columns: list[int]) -> tuple[range, list[list[str]]] | None:
        """Some columns of the next lines, split all at once, if those are regular. Else they wait for `rows`."""
        if self.waiting or (chunk := next(self._chunks, None)) is None:
            return None
        first, lines = chunk
        mark = {delimiters.SPACE: " ", delimiters.NONE: "\n"}.get(self.delimiter, self.delimiter)
        content = f"{mark}{_END}{mark}".join(lines)
        cells = content.split(None if self.delimiter == delimiters.SPACE else mark)
        lined_up = len(cells) + 1 == len(lines) * (width + 1) and cells[width :: width + 1].count(_END) + 1 == len(
            lines
        )
        special = '"' in content or (self._comments_in_body and ("#" in content or "%" in content))
        if lined_up and not special and (content.isascii() or self.delimiter != delimiters.SPACE):
            found = [cells[column :: width + 1] for column in columns]
            if self.delimiter != delimiters.SPACE and (" " in content or "\t" in content or not content.isascii()):
                found = [list(map(str.strip, column)) for column in found]
            if all(map(all, found)):
                return range(first, first + len(lines)), found
        self.waiting.extend(enumerate(lines, first))
        return None

    def _lines(self) -> Iterator[Line]:
        while True:
            while self.waiting:
                yield self.waiting.popleft()
            if (chunk := next(self._chunks, None)) is None:
                return
            self.waiting.extend(enumerate(chunk[1], chunk[0]))

    def _could_be_comment(self, line: str) -> bool:
        if self.layout.comments is not None:
            return self.layout.comments and line.lstrip().startswith(("#", "%"))
        return bool(_PLAIN_COMMENT.match(line)) or (line.lstrip().startswith("#") and " " in line)

    def _is_kept(self, pair: Line) -> bool:
        plain = self._could_be_comment(pair[1]) if self.layout.comments else _PLAIN_COMMENT.match(pair[1])
        if plain and self._comments_in_body:
            self.comments += 1
            self.comment_lines.add(pair[0])
            return False
        return True

    def _settle_delimiter(self, sample: list[Line], fits: Callable[[int], bool]) -> None:
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?', sample[0][1])):  # as Excel writes it
            self.delimiter = self.layout.delimiter or declared[1]
            del sample[0]
        elif sample and self.layout.delimiter is None:
            self.delimiter = delimiters.detect(str(self.path), sample, fits, self.layout.decimal == ",")

    def _settle_lead(self, lead: list[Line]) -> None:
        """Of the lines that start with a mark, the last may be data whose first name starts with #, or a header."""
        body = [delimiters.split(line, self.delimiter) for _, line in (self._sample or lead)]
        doubtful = list(takewhile(lambda pair: self._lines_up(pair[1], body[-1]), reversed(lead)))[::-1]
        if doubtful and self._sample and not any(map(is_number, body[-1])):
            seen = {cell for cells in body for cell in cells}
            if all(seen.isdisjoint(delimiters.split(line, self.delimiter)) for _, line in doubtful):
                if len(body[-1]) > 1:
                    raise InputError(
                        f"{self.path}, line {doubtful[0][0]}: {doubtful[0][1]!r} could be a comment or data. "
                        "Set comments = true or comments = false."
                    )
                doubtful = []
        self._sample[:0] = doubtful
        self.comments += len(lead) - len(doubtful)
        if len(lead) > len(doubtful):
            last = re.sub(r"^[\s#%]*(\w+:\s+)?", "", lead[len(lead) - len(doubtful) - 1][1])
            readings = (delimiters.split(last, mark) for mark in (self.delimiter, ",", delimiters.SPACE))
            fitting = (cells for cells in readings if len(cells) == len(body[-1]) and not any(map(is_number, cells)))
            self.commented_header = next(fitting, [])

    def _lines_up(self, line: str, model: list[str]) -> bool:
        if _PLAIN_COMMENT.match(line) or self.layout.comments:
            return False
        cells = delimiters.split(line, self.delimiter)
        return list(map(is_number, cells)) == list(map(is_number, model)) and not roles.has_ends(cells)
