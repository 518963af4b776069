"""The one table reader, for traces, topologies and length profiles: delimited text or JSON Lines."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from npu_sim.errors import InputError
from npu_sim.files.numbers import NumberStyle
from npu_sim.files.text import MAX_FILE_BYTES, TextFile

Row = tuple[int, list[str]]  # the line it starts on, and its cells

_DELIMITERS = "\t;,|"
_MAX_LINES_ABOVE_HEADER = 50
_CHUNK_ROWS = 20_000
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+$)")  # but not a spreadsheet's #N/A, #DIV/0! or ####
_BETWEEN_RECORDS = re.compile(r"(?:[\s\[\],\x1a\ufeff]+|(?:#|//).*)*+")
_INVISIBLE = " \t\n\N{NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\x1a"


def clean(cell: str) -> str:
    """A cell without the spaces and invisible marks around it."""
    return cell.strip(_INVISIBLE)


def is_comment(first_cell: str) -> bool:
    """Whether a row that starts with this cell is a comment."""
    return bool(_COMMENT.match(first_cell))


def column_key(name: str) -> str:
    """A heading in its standard form, so that `Arrival (s)`, `ARRIVAL-S` and `arrival_s` are one column."""
    return re.sub(r"\W+", "_", name.casefold()).strip("_")


class Chunk:
    """Some rows of a table, by column. A column that the table lacks is all blank."""

    def __init__(self, table: "Table", lines: Sequence[int], columns: dict[str, Sequence[str]]) -> None:
        self.table = table
        self.lines = lines
        self.columns = columns

    def cells(self, key: str) -> Sequence[str]:
        """One column's cells."""
        return self.columns.get(key) or [""] * len(self.lines)

    def error(self, index: int, key: str, problem: str) -> InputError:
        """An error that names the file, line and column of a cell."""
        return InputError(f"{self.table.path}, line {self.lines[index]}, column '{key}': {problem}")

    def convert(
        self, key: str, convert: Callable[[str], Any], cells: Sequence[str] | None = None
    ) -> list[Any]:
        """Convert each distinct cell once. An InputError from `convert` is given its line and column."""
        cells = self.cells(key) if cells is None else cells
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = convert(clean(cell))
            except InputError as error:
                raise self.error(cells.index(cell), key, str(error)) from None
        return [values[cell] for cell in cells]

    def numbers(self, key: str, convert: Callable[[str], Any], *, whole: bool) -> list[Any]:
        """`convert`, with numbers first respelt as Python writes them."""
        style = self.table.number_styles.setdefault(
            key, NumberStyle(self.table.delimiter == ";", whole=whole)
        )
        if style.is_plain(self.cells(key)):
            return self.convert(key, convert)
        return self.convert(key, lambda cell: convert(style.respell(cell)))


class Table:
    """A file of rows, whose encoding and delimiter are found by looking. Empty rows are passed over."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = TextFile(path)
        self.number_styles: dict[str, NumberStyle] = {}
        start = [line for line in islice(self.file.open(), 400) if clean(line)]
        if not start:
            raise InputError(f"{path}: the file is empty.")
        opening = "".join(start)
        self.is_json = opening.startswith("{", _skip_between_records(opening, 0))
        self.delimiter = "," if self.is_json else _find_delimiter(start)

    def rows(self) -> Iterator[Row]:
        """Rows of delimited text. Cells may still need `clean`."""
        # The pauses of a request that was preempted thousands of times outgrow the usual limit on a cell.
        csv.field_size_limit(max(csv.field_size_limit(), MAX_FILE_BYTES))
        reader = csv.reader(self.file.open(), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line and self._swallowed_rows(cells):
                    raise csv.Error("a quoted value never ends")
                if clean("".join(cells)) and not (line == 1 and cells[0].lower().startswith("sep=")):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}. Check its quotation marks.") from None

    def _swallowed_rows(self, cells: list[str]) -> bool:
        """An unclosed quotation mark takes the rest of the file into the row's last cell."""
        last = cells[-1]
        return "\n" in last and self.delimiter in last and self.file.open().read().endswith(last)

    def chunks(self, is_header: Callable[[list[str]], bool]) -> tuple[list[str], Iterator[Chunk]]:
        """The column keys and the rows below them. Titles above the header are passed over.

        Where no row satisfies `is_header`, the keys are those of the widest early row, and there are no rows.
        """
        if self.is_json:
            records = self._records()
            first = list(islice(records, _CHUNK_ROWS))
            keys = list(dict.fromkeys(key for _, record in first for key in record))
            return keys, self._json_chunks(first, records)
        rows = self.rows()
        widest: list[str] = []
        for line, cells in islice(rows, _MAX_LINES_ABOVE_HEADER):
            keys = [column_key(cell) for cell in cells]
            if is_header(keys):
                twice = [key for key, count in Counter(keys).items() if key and count > 1]
                if twice:
                    raise InputError(
                        f"{self.path}, line {line}: two columns are named '{twice[0]}'. Drop one."
                    )
                return keys, self._text_chunks(keys, rows)
            widest = max(widest, keys, key=lambda row: len(row) - row.count(""))
        return widest, iter(())

    def chunks_by_position(
        self, name_columns: Callable[[list[str], int], list[str]], is_data: Callable[[list[str]], bool]
    ) -> tuple[list[str], Iterator[Chunk]]:
        """As `chunks`, with keys chosen from the row above the first data, if any, and the data's width."""
        rows, above = self.rows(), list[str]()
        for line, cells in rows:
            if is_data(cells):
                width = max(index + 1 for index, cell in enumerate(cells) if clean(cell))
                keys = name_columns(above[:width], width)
                return keys, self._text_chunks(keys, chain([(line, cells)], rows))
            above = [column_key(cell) for cell in cells]
        return [], iter(())

    def _text_chunks(self, keys: list[str], rows: Iterator[Row]) -> Iterator[Chunk]:
        while some := list(islice(rows, _CHUNK_ROWS)):
            kept = [row for row in some if self._fit(row, keys)]
            if kept:
                lines, cells = zip(*kept, strict=True)
                yield Chunk(self, lines, dict(zip(keys, zip(*cells, strict=True), strict=True)))

    def _fit(self, row: Row, keys: list[str]) -> bool:
        """Bring a row to the header's width. False for a comment, or the header again in joined files."""
        line, cells = row
        if not cells[0][:1].isdigit():
            if is_comment(cells[0]) and (len(cells) < len(keys) or keys[0] != "id"):
                return False
            if column_key(cells[0]) == keys[0] and [column_key(cell) for cell in cells] == keys:
                return False
        if len(cells) != len(keys):
            if clean("".join(cells[len(keys) :])):
                raise InputError(
                    f"{self.path}, line {line}: {len(cells)} values under a header of {len(keys)}. "
                    "Write decimals with a point, and put quotation marks around text that holds the delimiter."
                )
            cells[:] = (cells + [""] * len(keys))[: len(keys)]
        return True

    def _records(self) -> Iterator[tuple[int, dict[str, str]]]:
        # Numbers stay text, so that times keep all their digits.
        decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode
        keys: dict[str, str] = {}
        text, line, start, end = self.file.open().read(), 1, 0, 0
        # Objects one after another, so an array of them, however indented, reads the same.
        while True:
            next_start = _skip_between_records(text, end)
            if next_start >= len(text):
                return
            line, start = line + text.count("\n", start, next_start), next_start
            try:
                record, end = decode(text, start)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"{self.path}, line {line}: not valid JSON Lines. Write one whole object a line."
                )
            for name in record.keys() - keys.keys():
                keys[name] = column_key(name)
            yield line, {keys[name]: _json_cell(value) for name, value in record.items()}

    def _json_chunks(
        self, some: list[tuple[int, dict[str, str]]], records: Iterator[tuple[int, dict[str, str]]]
    ) -> Iterator[Chunk]:
        while some:
            keys = {key for _, record in some for key in record}
            columns: dict[str, Sequence[str]] = {k: [record.get(k, "") for _, record in some] for k in keys}
            yield Chunk(self, [line for line, _ in some], columns)
            some = list(islice(records, _CHUNK_ROWS))


def _skip_between_records(text: str, position: int) -> int:
    found = _BETWEEN_RECORDS.match(text, position)
    return found.end() if found else position


def _json_cell(value: object) -> str:
    if isinstance(value, list | dict):
        return "[...]"
    # JSON can spell half of a surrogate pair, which no file can then hold.
    return "" if value is None else str(value).encode(errors="replace").decode()


def _find_delimiter(lines: list[str]) -> str:
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0], re.IGNORECASE)
    if declared:
        return declared[1] if declared[1] in _DELIMITERS else ","
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines if not line.startswith("#")]
    unquoted = [re.sub(r"[\t ]*([,;])[\t ]*", r"\1", line) for line in unquoted]  # tabs that only align
    counts = {mark: sum(1 for line in unquoted if mark in line.strip()) for mark in _DELIMITERS}
    best = max(counts.values())
    for mark in _DELIMITERS:
        # Titles and decimals hold commas too, so another mark wins even if it is on slightly fewer lines.
        allowance = 0 if mark == "," else min(2, best // 3)
        if best and counts[mark] >= best - allowance:
            return mark
    return ","
