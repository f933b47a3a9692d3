"""The rows of a Stata file, through pandas.

Left to itself, pandas reads all long strings (strL) again for each chunk, whether or not they are
wanted, copies them to each row, fails at a bad byte in any of them, and warns of one in any label.
Three of its private methods are overridden to prevent that.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pandas.io.stata import StataReader

from .dialect import decode


class _Reader(StataReader):
    positions: list[int]
    is_utf8: bool
    damaged = False  # Whether some text was not UTF-8, although the format calls for that.
    _has_looked = False
    _encoding: str

    def _decode(self, raw: bytes) -> str:
        raw = raw.partition(b"\0")[0]
        try:
            return raw.decode("utf-8" if self.is_utf8 else "latin-1")
        except UnicodeDecodeError:
            self.damaged = True
            return decode(raw)

    def _read_strls(self) -> None:
        if not self._has_looked and any(self._typlist[i] == "Q" for i in self.positions):
            declared, self._encoding = self._encoding, "latin-1"  # `values` decodes those in use.
            super()._read_strls()
            self._encoding = declared
        self._has_looked = True

    def _insert_strls(self, data: Any) -> Any:
        return data

    def values(self, column: Any) -> Any:
        """A column, with long strings as a dictionary. No other type of Stata's is unsigned."""
        if column.dtype != np.uint64:
            return column
        indices, keys = column.factorize()
        labels = [self._decode(self.GSO[str(key)].encode("latin-1")) for key in keys]
        return pa.DictionaryArray.from_arrays(indices, pa.array(labels, pa.large_string()))


def stata_rows(
    path: Path,
    positions: Mapping[str, int],
    starts: range,
    is_utf8: bool,
    on_damage: Callable[[], None],
) -> Iterator[dict[str, Any]]:
    """The stored values of some columns, for the rows from each start to the next.

    Unless the format `is_utf8`, each character of the text stands for a byte.
    """
    raw = {"convert_dates": False, "convert_categoricals": False}
    with path.open("rb") as stream, _Reader(stream, **raw) as reader:
        reader.positions, reader.is_utf8 = list(positions.values()), is_utf8
        available = list(reader.variable_labels())
        columns = {name: available[i] for name, i in positions.items()}
        for _ in starts:
            reader.damaged = False
            frame = reader.read(starts.step, columns=list(columns.values()))
            values = {name: reader.values(frame[column]) for name, column in columns.items()}
            if reader.damaged:
                on_damage()
            yield values
