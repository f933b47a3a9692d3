"""Write text as keys, find runs of equal keys, and number keys in order of first appearance."""

from typing import Any

import numpy as np

from ..._base.arrays import Ints, Numbers, Words
from .compiling import helper, kernel
from .lanes import (
    LINE,
    SPAN,
    assume,
    differences,
    lowest_bit,
    matches,
    prefetch,
    prefetch_far,
    rarely,
)

ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF, _ONE = np.uint64(32), np.uint64(1)
KEY_TILE = 128  # Keys that pass from one loop to the next.


@kernel
def pack_text(starts: Ints, stops: Ints, at_any_byte: Words, longest: int, keys: Words) -> None:
    """Overwrite `keys[i]` with bytes `starts[i]` to `stops[i]` and then a byte 1, if they are few.

    `at_any_byte[j]` is the word that starts at byte `j`, so the last bytes start none.
    """
    last = len(at_any_byte) - 1
    for i in range(len(keys)):
        if i + 16 < len(keys):
            prefetch(at_any_byte, starts[i + 16] // 8)
            prefetch(at_any_byte, stops[i + 16] // 8)
        start, left = starts[i], stops[i] - starts[i]
        if left > longest:
            left = -1
        for word in range(keys.shape[1]):
            value = np.uint64(0)
            if left >= 8:
                value = at_any_byte[np.uint64(start)]
            elif left >= 0:
                if start <= last:
                    value = at_any_byte[np.uint64(start)]
                elif left:
                    value = at_any_byte[last] >> np.uint64(8 * (start - last))
                mark = _ONE << np.uint64(8 * left)
                value = value & (mark - _ONE) | mark
            keys[i, word] = value
            start, left = start + 8, left - 8


@kernel
def find_text_runs(offsets: Ints, data: Numbers, breaks: Numbers, starts: Ints) -> int:
    """`find_runs` for some text, of which there must be a row. It gives no values."""
    starts[0], count = 0, 1
    last_whole = len(data) - SPAN
    for i in range(np.uint64(1), np.uint64(len(offsets) - 1)):
        before, start = offsets[i - _ONE], offsets[i]
        length = offsets[i + _ONE] - start
        prefetch_far(data, start + 4096)
        differs = length != start - before
        if rarely(length >= SPAN) or rarely(start > last_whole):
            for byte in range(0 if differs else length):
                differs |= data[np.uint64(start + byte)] != data[np.uint64(before + byte)]
        else:
            differs |= lowest_bit(differences(data, start, before)) < np.uint64(length)
        if len(breaks):
            differs |= breaks[i]
        if rarely(count == len(starts)):
            break
        starts[np.uint64(count)] = i
        count += differs  # An indicator spares a branch.
    return count


@kernel
def find_runs(word: Words, breaks: Numbers, starts: Ints, values: Words) -> int:
    """Overwrite `starts` and `values` with those of the runs of `word`; return how many.

    A run also ends where `breaks` is true, unless that is empty. The search stops
    when `starts` is full.
    """
    count = row = 0
    while row < len(word) and count < len(starts):
        if row > 0 and row + SPAN <= len(word) and count + SPAN <= len(starts):
            for line in range(0, SPAN, 8):
                prefetch_far(word, row + line + 1024)
            found, step = differences(word, row, row - 1), SPAN
            if len(breaks):
                found |= differences(breaks, row, None)
        else:
            ends = row == 0 or word[row] != word[row - 1] or (len(breaks) > 0 and breaks[row])
            found, step = np.uint64(ends), 1
        while found:
            start = np.uint64(row) + lowest_bit(found)
            starts[np.uint64(count)], values[np.uint64(count)] = start, word[start]
            count, found = count + 1, found & (found - _ONE)
        row += step
    return count


@helper
def _hash(keys: Words, i: int, words: Any) -> np.uint64:
    mixed = np.uint64(0)
    for word in range(words):
        mixed = (mixed ^ keys[i, word]) * ODD
        mixed ^= mixed >> _HALF
    return mixed * ODD


@helper
def _same(keys: Words, i: int, known: Words, number: np.uint64, words: Any) -> bool:
    differs = np.uint64(0)
    for word in range(words):
        differs |= keys[i, word] ^ known[number, word]
    return not differs


@kernel
def number_keys(
    keys: Words,
    usual_width: tuple[int, ...],
    slots: Words,
    shift: int,
    known: Words,
    count: int,
    hashes: Words,
    codes: Ints,
) -> tuple[int, int]:
    """Overwrite `codes` with the numbers of `keys`, which have shape (keys, words).

    `known[:count]` are the keys so far, and new ones are appended. `slots` is a table of
    2 ** (64 - shift) words: a key's number plus one in the low bits, and its hash in the
    rest. A key takes the first free slot from the start of its hash's line on, and a line
    is searched at once. Keys are compared whole, so equal hashes do no harm.
    Stops early when `known` is full; returns the position reached and the new count.
    `hashes` is scratch for a tile.

    `usual_width` is empty or has an item for each word. A tuple's length is part of
    its type, so such a width gets its own code, without inner loops.
    """
    words = np.int64(len(usual_width)) if len(usual_width) else keys.shape[1]
    assume(keys.shape[1] == words)
    assume(known.shape[1] == words)
    low, line_start = np.uint64(len(slots) - 1), ~np.uint64(LINE - 1)
    # Each loop over a tile fetches what the next needs.
    for first in range(0, len(keys), KEY_TILE):
        tile, found = keys[first : first + KEY_TILE], codes[first:]
        for i in range(len(tile)):
            hashes[i] = mixed = _hash(tile, i, words)
            prefetch(slots, np.int64(mixed >> np.uint64(shift)))
        for i in range(len(tile)):  # Guess each number, without a branch to mispredict.
            line = hashes[i] >> np.uint64(shift) & line_start
            alike = matches(slots, line, hashes[i] & ~low, ~low)
            slot = slots[line + lowest_bit(alike) % np.uint64(LINE)]
            has_match = alike != 0  # An indicator: without a match the guess is -1.
            found[i] = guess = np.int64(slot & low) * has_match - 1
            prefetch(known, guess * words)
            if words > 2:
                prefetch(known, guess * words + words - 1)
        for i in range(len(tile)):
            if found[i] >= 0 and _same(tile, i, known, np.uint64(found[i]), words):
                continue
            line, tag = hashes[i] >> np.uint64(shift) & line_start, hashes[i] & ~low
            tried = np.uint64(0)  # A bit for each slot of the line.
            while True:
                free = matches(slots, line, np.uint64(0), low)
                alike = matches(slots, line, tag, ~low) & ~(free | tried)
                if alike:
                    number = (slots[line + lowest_bit(alike)] & low) - _ONE
                    if _same(tile, i, known, number, words):
                        break
                    tried |= _ONE << lowest_bit(alike)
                elif not free:
                    line, tried = (line + np.uint64(LINE)) & low, np.uint64(0)
                elif count == len(known):
                    return first + i, count
                else:
                    number, count = np.uint64(count), count + 1
                    for word in range(words):
                        known[number, word] = tile[i, word]
                    slots[line + lowest_bit(free)] = tag | (number + _ONE)
                    break
            found[i] = number
    return len(keys), count


_BASIS, _PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)


@kernel
def hash_texts(offsets: Ints, data: Numbers, hashes: Words) -> None:
    """Overwrite `hashes[i]` with the FNV-1a hash of the bytes from `offsets[i]` to the next.

    Every process, on any machine, gets the same number.
    """
    for i in range(len(hashes)):
        value = _BASIS
        for position in range(offsets[i], offsets[i + 1]):
            value = (value ^ np.uint64(data[position])) * _PRIME
        hashes[i] = value
