"""Write text as keys, find runs of equal keys, and number keys in order of first appearance."""

from typing import Any

import numpy as np

from ..arrays import Ints, Numbers, Words
from .compiling import helper, kernel, smaller
from .lanes import prefetch, prefetch_far

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF, _ONE = np.uint64(32), np.uint64(1)
_LINE, _STRETCH = np.uint64(8), np.uint64(2048)  # Keys in a cache line, and in half the cache.
_AHEAD = 32


@kernel
def pack_text(offsets: Ints, at_any_byte: Words, longest: int, words: Words) -> None:
    """Overwrite `words[:, i]` with the bytes of text `i` and then a byte 1, if it is short.

    `at_any_byte[j]` is the word that starts `j` bytes after the first text does.
    """
    for word in range(len(words)):
        for i in range(words.shape[1]):
            length, value = offsets[i + 1] - offsets[i], np.uint64(0)
            left = length - 8 * word
            if left >= 0 and length <= longest:
                value = at_any_byte[np.uint64(offsets[i] - offsets[0] + 8 * word)]
                if left < 8:
                    mark = _ONE << np.uint64(8 * left)
                    value = value & (mark - _ONE) | mark
            words[word, i] = value


@kernel
def find_runs(word: Words, breaks: Numbers, starts: Ints, values: Words) -> Any:
    """Overwrite `starts` and `values` with those of the runs of `word`; return how many.

    A run also ends where `breaks` is true, unless that is empty. The search stops
    when `starts` is full. It has no branch on the data to mispredict.
    """
    count = row = np.uint64(0)
    last, length, room = ~word[0], np.uint64(len(word)), np.uint64(len(starts))
    while row < length and count < room:
        filled, stop = count, smaller(length, row + smaller(room - count, _STRETCH))
        while row + _LINE <= stop and not len(breaks):
            prefetch(word, np.int64(row) + 512)
            for _ in range(8):
                key, starts[count] = word[row], row
                count, last, row = count + np.uint64(key != last), key, row + _ONE
        while row < stop:
            key, starts[count] = word[row], row
            count += np.uint64((key != last) | (len(breaks) > 0 and breaks[row]))
            last, row = key, row + _ONE
        while filled < count:
            values[filled] = word[np.uint64(starts[filled])]
            filled += _ONE
    return np.int64(count)


@helper
def _number(
    keys: Words,
    words: Any,
    start: int,
    slots: Words,
    shift: int,
    count: int,
    codes: Ints,
    firsts: Ints,
) -> tuple[int, int]:
    length, mask, known = keys.shape[1], np.uint64(len(slots) - 1), count
    for ahead in range(start, length + _AHEAD):
        if ahead < length:  # Hash early, so that the slot has arrived by its turn.
            mixed = np.uint64(0)
            for word in range(words):
                mixed = (mixed ^ keys[word, np.uint64(ahead)]) * _ODD
                mixed ^= mixed >> _HALF
            home = np.int64((mixed * _ODD) >> np.uint64(shift))
            codes[np.uint64(ahead)] = home
            prefetch_far(slots, home * (words + 1))
            prefetch_far(slots, home * (words + 1) + 2 * words + 1)
        if ahead - _AHEAD < start:
            continue
        i = np.uint64(ahead - _AHEAD)
        slot = np.uint64(codes[i])
        while slots[slot, words]:
            differs = np.uint64(0)
            for word in range(words):
                differs |= slots[slot, word] ^ keys[word, i]
            if not differs:
                break
            slot = (slot + _ONE) & mask
        if not slots[slot, words]:
            if 2 * count >= len(slots):
                return ahead - _AHEAD, count
            for word in range(words):
                slots[slot, word] = keys[word, i]
            firsts[count - known] = i
            count += 1
            slots[slot, words] = count
        codes[i] = np.int64(slots[slot, words]) - 1
    return length, count


@kernel
def number_keys(
    keys: Words, start: int, slots: Words, shift: int, count: int, codes: Ints, firsts: Ints
) -> tuple[int, int]:
    """Overwrite `codes[start:]` with the numbers of `keys[:, start:]`, shaped (words, keys).

    `slots` is an open-addressed table of 2 ** (64 - shift) rows, each a whole key
    and then its number plus one, so keys whose hashes collide stay apart. `count`
    keys are in it. The position of each new key is appended to `firsts`. Stops
    early when half full; returns the position reached and the new count.
    """
    if len(keys) == 1:  # The usual widths get a copy of the code without its inner loops.
        return _number(keys, np.int64(1), start, slots, shift, count, codes, firsts)
    if len(keys) == 2:
        return _number(keys, np.int64(2), start, slots, shift, count, codes, firsts)
    return _number(keys, len(keys), start, slots, shift, count, codes, firsts)
