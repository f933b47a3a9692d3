"""An open-addressed table that numbers keys in order of first appearance."""

import numpy as np

from ..arrays import Ints, Words
from .compiling import kernel
from .lanes import prefetch

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_AHEAD = 32


@kernel
def number_keys(
    keys: Words, start: int, slots: Words, shift: int, count: int, codes: Ints, firsts: Ints
) -> tuple[int, int]:
    """Overwrite `codes[start:]` with the numbers of `keys[:, start:]`, shaped (words, keys).

    `slots` has 2 ** (64 - shift) rows, each a whole key and then its number plus
    one, so keys whose hashes collide stay apart. `count` keys are in it. The
    position of each new key is appended to `firsts`. Stops early when half full;
    returns the position reached and the new count.
    """
    words, length = keys.shape
    mask, known = np.uint64(len(slots) - 1), count
    for ahead in range(start, length + _AHEAD):
        if ahead < length:  # Hash early, so that the slot has arrived by its turn.
            mixed = np.uint64(0)
            for word in range(words):
                mixed = (mixed ^ keys[word, np.uint64(ahead)]) * _ODD
                mixed ^= mixed >> _HALF
            home = np.int64((mixed * _ODD) >> np.uint64(shift))
            codes[np.uint64(ahead)] = home
            prefetch(slots, home * (words + 1))
            prefetch(slots, home * (words + 1) + 2 * words + 1)
        if ahead - _AHEAD < start:
            continue
        i = np.uint64(ahead - _AHEAD)
        slot = np.uint64(codes[i])
        while slots[slot, words]:
            word = 0
            while word < words and slots[slot, np.uint64(word)] == keys[np.uint64(word), i]:
                word += 1
            if word == words:
                break
            slot = (slot + np.uint64(1)) & mask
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
