"""Cut large Parquet files between their row groups, so that several tasks can read each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ..._base.errors import InputError
from ..._storage.object_stores import Location, replaced, size_of, version_of
from .columnar import parquet_footer
from .files import guarding, is_parquet

# Each part yields a cell for every group that it touches, so parts are no smaller than need be.
SMALLEST_PART = 1 << 23  # Bytes.
LARGEST_PART = 1 << 30
_PARTS_PER_THREAD = 2


@dataclass(frozen=True)
class Slice:
    """Some row groups of one version of a Parquet file."""

    path: Location
    version: tuple[object, ...]
    row_groups: range
    rows_before: int

    def refuse_if_replaced(self) -> None:
        """Raise unless the file is still the one that was cut."""
        if version_of(self.path) != self.version:
            raise replaced(self.path)


def _slices(path: Location, count: int) -> Iterator[Slice]:
    """Up to `count` slices of about as many rows each."""
    version, footer = version_of(path), parquet_footer(path)
    total, first, rows, before = max(footer.num_rows, 1), 0, 0, 0
    for group in range(footer.num_row_groups):
        rows += footer.row_group(group).num_rows
        if rows * count // total > before * count // total:  # It has passed the next even cut.
            yield Slice(path, version, range(first, group + 1), before)
            first, before = group + 1, rows


def parts_for(paths: Sequence[Location], threads: int) -> list[Location | Slice]:
    """Whole files, and slices of those that would leave some of these threads idle."""
    sizes = [size_of(path) for path in paths]
    share = sum(sizes) / (_PARTS_PER_THREAD * max(threads, 1))
    share = min(max(share, SMALLEST_PART), LARGEST_PART)
    parts: list[Location | Slice] = []
    for path, size in zip(paths, sizes, strict=True):
        count, slices = round(size / share), []
        with suppress(InputError), guarding(str(path)):  # Its task will refuse it, or skip it.
            slices = list(_slices(path, count)) if count > 1 and is_parquet(path) else []
        parts += slices if len(slices) > 1 else [path]
    return parts
