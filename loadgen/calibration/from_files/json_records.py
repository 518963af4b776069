"""Reads the JSON objects of a file one at a time, whether they are in an array, on lines or alone."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from npu_sim.errors import InputError
from npu_sim.files.text import TextFile

_BETWEEN = re.compile(r"(?:[\s\[\],\x1a\ufeff]+|(?:#|//|```).*)*+")
_HTTP_HEADERS = re.compile(r"(?:HTTP/\d.*\n(?:.+\n)*+\n)*+")  # as `curl -i` saves them


class JsonRecords:
    """A file's objects. `is_cut_short` is set once they have been read.

    With `opening`, a pattern for the start of every object, the last may be unfinished and is then left out.
    """

    def __init__(self, path: Path, advice: str, opening: str = "") -> None:
        self.is_cut_short = False
        self._path, self._advice, self._opening = path, advice, opening
        file = TextFile(path)
        if file.guessed_code_page:
            raise InputError(f"{path}: this is not Unicode, so names would be misread. Save it as UTF-8.")
        self._text = file.open().read()
        self._start = 0

    def error(self, problem: str) -> InputError:
        """An error that names the place of the latest object."""
        line = self._text.count("\n", 0, self._start) + 1
        column = self._start - self._text.rfind("\n", 0, self._start)
        return InputError(f"{self._path}, line {line}, column {column}: {problem}. {self._advice}")

    def __iter__(self) -> Iterator[dict[str, Any]]:
        text, decoder = self._text, json.JSONDecoder()
        end = _after(_HTTP_HEADERS, text, 0)
        while True:
            self._start = _after(_BETWEEN, text, end)
            if self._start == len(text):
                return
            if text[self._start] != "{":
                raise self.error("this is not a JSON object")
            try:
                record, end = decoder.raw_decode(text, self._start)
            except (ValueError, RecursionError) as error:
                if self._opening and not re.compile(self._opening).search(text, self._start + 1):
                    self.is_cut_short = True
                    return
                self._start = getattr(error, "pos", self._start)
                raise self.error("the JSON is damaged or cut short") from None
            yield record


def whole_number(values: dict[str, Any], key: str) -> int:
    """A count or a time. gRPC's JSON gives it as text, and leaves it out if it is 0."""
    value = values.get(key, 0)
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,20}", value.strip()):
        return int(value)
    if type(value) not in (int, float) or not 0 <= value < 2**64 or value != int(value):
        raise InputError(f"'{key}' must be a whole number, 0 or more, not {repr(value)[:40]}")
    return int(value)


def objects(values: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The objects under a key, which holds a list of them, one alone, or is absent."""
    value = values.get(key, [])
    found = value if isinstance(value, list) else [value]
    if not all(isinstance(each, dict) for each in found):
        raise InputError(f"'{key}' must hold JSON objects")
    return found


def _after(pattern: re.Pattern[str], text: str, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start
