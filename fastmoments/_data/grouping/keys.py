"""Write ids of any type as 64-bit words, so that equal words mean equal ids.

A column's words have shape (words, rows). Words that are left off count as
zero, so a later batch may need more of them. Text is its bytes and then a byte
1. The second word is `_NULL` for a missing id and `_LONG` for long text, which
no other value can imitate. The words of text lie in memory row by row.
"""

import hashlib
import threading
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._base.arrays import Ints, Numbers, Words, read_only
from ..._base.arrow import from_numpy, null_mask, recycled, take, text_buffers, values
from ..._compiled.kernels.numbering import ODD, find_runs, pack_text

_NULL, _LONG = 2, 3
TEXT_TYPES = (pa.large_string(), pa.large_binary())
_CACHED = 1 << 15  # Keys that stay in the cache through several passes.
_LONGEST = 63  # Longer text is numbered in a dictionary instead, to bound the keys' width.


def _widened(words: Words, count: int) -> Words:
    zeros = np.zeros((max(count - len(words), 0), words.shape[1]), np.uint64)
    return np.concatenate([words, zeros])


def _marked(words: Words, mark: int) -> Numbers:
    if len(words) < 2:
        return np.zeros(words.shape[1], bool)
    found: Numbers = words[1] == mark
    return found & ~words[2:].any(axis=0) if found.any() else found


def is_missing(words: Words) -> Numbers:
    """True where a column's words stand for a missing id."""
    return _marked(words, _NULL)


def signed(columns: Sequence[Words]) -> Ints:
    """Keys of a single word, as integers."""
    return read_only(columns[0][0].view(np.int64))


def keys_at(words: Words, positions: Ints) -> Words:
    """Some of a column's keys. NumPy's `take` would first copy all that lie row by row."""
    if words.flags.c_contiguous:
        return words.take(positions, axis=1, mode="clip")
    if words.flags.f_contiguous:
        return words.T.take(positions, axis=0, mode="clip").T
    return words[:, positions]


def _folded(words: Sequence[Words], start: int) -> Words:
    first, *rest = words
    mixed = first + np.uint64(start)
    mixed *= ODD
    for word in rest:
        mixed ^= mixed >> np.uint64(32)
        mixed += word
        mixed *= ODD
    return mixed


def hashes(columns: Sequence[Words]) -> Words:
    """A hash of each path. Zeros fold to zero, so words that are left off make no difference."""
    blocks = []
    for start in range(0, max(columns[0].shape[1], 1), _CACHED):
        by_column = [_folded(list(words[::-1, start : start + _CACHED]), 0) for words in columns]
        blocks.append(_folded(by_column, 1))
    return np.concatenate(blocks)


def _text_array(lengths: Ints, data: Numbers | bytes) -> pa.Array:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(lengths), buffers)


def _with_nulls(numbers: pa.Array, missing: Numbers) -> pa.Array:
    if not missing.any():
        return numbers
    valid = pa.py_buffer(np.packbits(~missing, bitorder="little"))
    return pa.Array.from_buffers(numbers.type, len(numbers), [valid, numbers.buffers()[1]])


def _bytes(words: Words) -> Numbers:
    return np.ascontiguousarray(words.T, "<u8").view(np.uint8)


def _one_length(words: Words) -> int | None:
    """The length of all texts, if they have one that reaches into the last word."""
    last = np.ascontiguousarray(words[-1])
    bits = int(last.max(initial=0)).bit_length()
    if bits % 8 != 1 or int(last.min()).bit_length() != bits:
        return None
    return 8 * (len(words) - 1) + bits // 8


def _unpacked(words: Words) -> pa.Array:
    """Short text from its words. Each ends before its last byte that is not zero."""
    lengths = np.zeros(words.shape[1], np.int64)
    for position, word in enumerate(words):
        if word.all():
            lengths[:] = 8 * position
        else:
            lengths[word != 0] = 8 * position
    last_words = words[lengths // 8, np.arange(len(lengths))]
    lengths += np.frexp(last_words.astype(np.float64))[1] // 8
    rows = _bytes(words)
    return _text_array(lengths, rows[np.arange(rows.shape[1]) < lengths[:, None]])


class KeyWriter:
    """Writes the words of one id column. Threads may share it."""

    def __init__(self) -> None:
        self.kind = pa.null()  # The type of the ids.
        self._numbers: dict[bytes, int] = {}  # Of long text.
        self._texts: dict[int, bytes] = {}
        self._lock = threading.Lock()

    def words(self, ids: pa.Array) -> Words:
        """The words of standardized ids. Plain 64-bit ids are not copied."""
        coded = pa.types.is_dictionary(ids.type)
        if ids.null_count < len(ids) and not coded:
            self.kind = ids.type
        if pa.types.is_decimal(ids.type):
            ids = ids.cast(pa.large_string())
        if ids.null_count == len(ids):
            words = np.zeros((1, len(ids)), np.uint64)
        elif coded:
            indices = values(ids.indices, np.int32)
            words = keys_at(self.words(ids.dictionary), indices)
        elif ids.type in TEXT_TYPES:
            words = self._text_words(ids)
        else:
            ids = ids.cast(pa.int64()) if ids.type == pa.bool_() else ids
            words = values(ids, f"u{ids.type.bit_width // 8}").astype(np.uint64, copy=False)[None]
        if ids.null_count:
            words, missing = _widened(words, 2), null_mask(ids)
            words[:, missing] = 0
            words[1, missing] = _NULL
        return words

    def words_at(self, ids: pa.Array, positions: Ints) -> Words:
        """The words of some of the ids."""
        if ids.type not in TEXT_TYPES or ids.null_count:
            return self.words(take(ids, positions))
        self.kind = ids.type
        return self._text_words(ids, positions)

    def _text_words(self, ids: pa.Array, positions: Ints | None = None) -> Words:
        offsets, data = text_buffers(ids)
        starts, stops = offsets[:-1], offsets[1:]
        if positions is not None:
            starts, stops = read_only(starts.take(positions)), read_only(stops.take(positions))
        lengths, long = stops - starts, np.zeros(0, np.int64)
        if (longest := int(lengths.max())) > _LONGEST:
            long = np.flatnonzero(lengths > _LONGEST)
            longest = int(lengths.max(initial=8, where=lengths <= _LONGEST))
        data = read_only(np.append(data, np.zeros(8, np.uint8)) if len(data) < 8 else data)
        words = recycled(len(starts) * (longest // 8 + 1), np.uint64).reshape(len(starts), -1).T
        word_at_byte: Words = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
        pack_text(starts, stops, word_at_byte, _LONGEST, words.T)
        if len(long):
            rows = long if positions is None else positions[long]
            coded = take(ids, rows).dictionary_encode(null_encoding="encode")
            texts = coded.dictionary.cast(pa.large_binary()).to_pylist()
            with self._lock:
                numbers = [self._numbers.get(text) or self._new(text or b"") for text in texts]
            words[0, long] = np.array(numbers, np.uint64)[coded.indices.to_numpy()]
            words[1, long] = _LONG
        return words

    def _new(self, text: bytes) -> int:
        """Number a long text by its hash, which is the same in every thread and process."""
        number = int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())
        while self._texts.setdefault(number, text) != text:
            number += 1
        self._numbers[text] = number
        return number

    def ids(self, words: Words) -> pa.Array:
        """The ids that some words were written for."""
        missing = is_missing(words)
        if missing.all():
            return pa.nulls(len(missing), self.kind)
        if self.kind in TEXT_TYPES or pa.types.is_decimal(self.kind):
            ids, is_long = self.text(words), _marked(words, _LONG)
            if is_long.any() or missing.any():
                short = np.cumsum(~(is_long | missing))
                places = np.where(is_long, short[-1] + np.cumsum(is_long), short) - 1
                ids = ids.take(_with_nulls(from_numpy(places), missing))
            return ids.cast(self.kind) if pa.types.is_decimal(self.kind) else ids.view(self.kind)
        if self.kind == pa.bool_():
            return _with_nulls(from_numpy(words[0]), missing).cast(self.kind)
        bits = from_numpy(words[0].astype(f"u{self.kind.bit_width // 8}"))
        return _with_nulls(bits, missing).view(self.kind)

    def text(self, words: Words) -> pa.Array:
        """The text that some words were written for: all short text, then all long, and no null."""
        if (length := _one_length(words)) is not None:
            data = recycled(words.shape[1] * length, np.uint8)
            data.reshape(words.shape[1], length)[:] = _bytes(words)[:, :length]
            return _text_array(np.full(words.shape[1], length), data)
        is_long = _marked(words, _LONG)
        is_short = ~(is_long | is_missing(words))
        if is_short.all():
            return _unpacked(words)
        long = [self._texts[number] for number in words[0, is_long].tolist()]
        lengths = np.array([len(text) for text in long], np.int64)
        short = _unpacked(words[:, is_short])
        return pa.concat_arrays([short, _text_array(lengths, b"".join(long))])


def runs(columns: Sequence[Words], most: int) -> tuple[Ints, list[Words]] | None:
    """The offsets and keys of the runs of equal keys, or None if there are more than `most`."""
    first, *rest = (word for words in columns for word in words)
    breaks = np.zeros(len(first) if rest else 0, bool)
    for word in rest:
        breaks[1:] |= word[1:] != word[:-1]
    bounds, firsts = np.empty(most + 1, np.int64), np.empty(most + 1, np.uint64)
    count = find_runs(read_only(np.ascontiguousarray(first)), breaks, bounds, firsts)
    if count > most:
        return None
    bounds[count] = len(first)
    keys = [keys_at(words, bounds[:count]) for words in columns] if rest else [firsts[None, :count]]
    return bounds[: count + 1], keys


def all_runs(columns: Sequence[Words]) -> tuple[Ints, list[Words]]:
    """`runs`, however many there are."""
    found = runs(columns, most=columns[0].shape[1])
    assert found is not None
    return found
