"""Send each row to one of a fixed number of partitions, by its key.

`records` have a row of words for each row of the data: a key, a value or a cell.
"""

from math import inf

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, Words
from .compiling import helper, kernel
from .lanes import prefetch

PARTITIONS = 32
_TOP_BITS, _HALF = np.uint64(59), np.uint64(32)
_AHEAD = 24  # Words between the one being written and the one being prefetched.


@kernel
def mix_partitions(records: Words, odd: np.uint64, partitions: Numbers) -> None:
    """Mix a hash of `records[i]` into `partitions[i]`. Zeros at a record's end change nothing."""
    words = records.shape[1]
    if words == 1:  # The same, in a loop that is vectorised.
        for i in range(len(records)):
            partitions[i] ^= np.uint8(records[i, 0] * odd >> _TOP_BITS)
        return
    for i in range(len(records)):
        mixed = np.uint64(0)
        for word in range(words):
            mixed = ((mixed ^ mixed >> _HALF) + records[i, np.uint64(words - 1 - word)]) * odd
        partitions[i] ^= np.uint8(mixed >> _TOP_BITS)


@kernel
def block_partitions(ids: Ints, first: int, shift: int, partitions: Numbers) -> None:
    """Overwrite `partitions`, which take blocks of 2 ** shift ids in rotation from `first` on."""
    for i in range(len(ids)):
        partitions[i] = np.uint64(ids[i] - first) >> np.uint64(shift) & np.uint64(PARTITIONS - 1)


@helper
def _four(partitions: Numbers, row: int) -> tuple[int, int, int, int]:
    """Four rows' partitions. On many virtual machines a load waits for the stores before it."""
    ahead = partitions[np.uint64(row) :]
    return ahead[0], ahead[1], ahead[2], ahead[3]


@helper
def _next_place(places: Ints, partition: int) -> int:
    place: int = places[partition]
    places[partition] = place + 1
    return place


@kernel
def count_partitions(partitions: Numbers, counts: Ints) -> None:
    """Add the number of rows in each partition to `counts`."""
    whole = len(partitions) // 4 * 4
    for i in range(0, whole, 4):
        for partition in _four(partitions, i):
            counts[partition] += 1
    for i in range(whole, len(partitions)):
        counts[partitions[i]] += 1


@kernel
def partition_records(
    records: Words, partitions: Numbers, places: Ints, dealt: Words, left: int
) -> None:
    """Write each record into `dealt[place, left:]` at its partition's place, and move that on."""
    words, stride = records.shape[1], dealt.shape[1]
    # The processor does not foresee so many streams by itself, hence the prefetches.
    if words == 1:  # The same, without the inner loop.
        for i in range(len(records)):
            partition = partitions[i]
            place = places[partition]
            prefetch(dealt, place * stride + left + _AHEAD)
            dealt[np.uint64(place), np.uint64(left)], places[partition] = records[i, 0], place + 1
        return
    for i in range(len(records)):
        partition = partitions[i]
        place = places[partition]
        prefetch(dealt, place * stride + left + _AHEAD)
        for word in range(words):
            dealt[np.uint64(place), np.uint64(left + word)] = records[i, word]
        places[partition] = place + 1


@kernel
def partition_rows(
    ids: Words, y: Floats, partitions: Numbers, places: Ints, keys: Words, values: Floats
) -> bool:
    """`partition_records` for keys of one word and an outcome at once. True at an infinity."""

    def deal(i: int, place: int) -> bool:
        prefetch(keys, place + _AHEAD)
        prefetch(values, place + _AHEAD)
        keys[np.uint64(place)] = ids[i]
        values[np.uint64(place)] = value = y[i]
        return abs(value) == inf

    infinite, whole = False, len(y) // 4 * 4
    for i in range(0, whole, 4):
        p, q, r, s = _four(partitions, i)
        a, b = _next_place(places, p), _next_place(places, q)
        c, d = _next_place(places, r), _next_place(places, s)
        infinite |= deal(i, a) | deal(i + 1, b) | deal(i + 2, c) | deal(i + 3, d)
    for i in range(whole, len(y)):
        infinite |= deal(i, _next_place(places, partitions[i]))
    return infinite
