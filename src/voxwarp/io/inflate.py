"""Inflating one gzip stream on several threads, into memory of known size.

A stream can be decoded from the start of any block, except that a block may copy from the 32 KB before it.
So while one thread works from the front, others take parts from the back, and guess zeros for those bytes.
The first thread then decodes the start of each part again, until 32 KB agree with the guess: from there on
the guess is right. The stream's checksum has the last word.

rapidgzip does this for any stream, but was slower on two cores, and has no fallback where it has no wheel.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

from isal import igzip_lib, isal_zlib

from voxwarp.io.compression import PIECE_BYTES
from voxwarp.threads import in_background, map_ahead

PART_BYTES = 4 << 20  # of the compressed stream
READ_BYTES, SEARCH_BYTES = 3 << 19, 1 << 16  # each read waits for the GIL, so they are long
WINDOW_BYTES, TRAILER_BYTES = 1 << 15, 8
DAMAGED: Any = igzip_lib.IsalError


class _Part(NamedTuple):
    start: int  # in the file
    end: int
    place: int  # in the result


def _decoded(file: int, start: int, end: int, decoder: Any, step: int = READ_BYTES) -> Iterator[bytes]:
    for first in range(start, end, step):
        data = os.pread(file, min(step, end - first), first)
        while not decoder.eof and (data or not decoder.needs_input):
            yield decoder.decompress(data, 2 * PIECE_BYTES)
            data = b""


def _decoder(before: bytes = bytes(WINDOW_BYTES)) -> Any:
    return igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_DEFLATE, zdict=before)


def _likely_blocks(data: bytes) -> list[int]:
    """Where the bytes look like the header of a block with its own codes, as RFC 1951 lays that out."""
    import numpy as np

    starts = np.flatnonzero(np.frombuffer(data, np.uint8)[:-10] & 7 == 4)  # such a block, and not the last
    words = np.ndarray(len(data) - 7, "<u8", data, strides=1)
    count = (words[starts] >> 13 & 15) + 4
    lengths = words[starts + 2] >> 1 & (1 << 3 * count) - 1  # of its first code, three bits each
    one = np.array([0, 64, 32, 16, 8, 4, 2, 1], np.int16)
    four = sum(one[np.arange(4096) >> shift & 7] for shift in (0, 3, 6, 9))
    used = sum(np.take(four, (lengths >> shift & 4095).astype(np.intp)) for shift in range(0, 57, 12))
    return list(starts[used == 128].tolist())  # a whole code uses up every bit pattern


def _block_after(file: int, offset: int) -> int | None:
    """One block in eight starts on a whole byte."""
    for first in range(offset, offset + PART_BYTES // 2, SEARCH_BYTES):
        data = os.pread(file, 2 * SEARCH_BYTES, first)
        for start in _likely_blocks(data[:SEARCH_BYTES]):
            decoder = _decoder()
            try:
                decoder.decompress(memoryview(data)[start : start + SEARCH_BYTES], 2 * SEARCH_BYTES)
            except DAMAGED:
                continue
            if not decoder.eof:
                return first + start
    return None


class _Inflation:
    def __init__(self, file: int, out: memoryview) -> None:
        self._file, self._out, self._size = file, out, os.fstat(file).st_size
        self._lock = threading.Lock()
        self._front, self._back = 0, self._size  # the bytes between these are nobody's yet

    def _put(self, piece: bytes, place: int) -> None:
        """Unlike assignment, this lets other threads run while the memory is first touched."""
        if not 0 <= place <= len(self._out) - len(piece):
            raise ValueError("the stream is too long")
        if piece:
            ctypes.memmove(ctypes.byref(ctypes.c_char.from_buffer(self._out, place)), piece, len(piece))

    def _claims_from_the_back(self) -> Iterator[tuple[int, int]]:
        for offset in range(self._size - PART_BYTES, 0, -PART_BYTES):
            start = _block_after(self._file, offset) if offset > self._front else None
            with self._lock:
                if not start or start < self._front:
                    return
                end, self._back = self._back, start
            yield start, end

    def _guess_from_the_back(self, threads: int) -> list[_Part]:
        def guess(span: tuple[int, int]) -> tuple[tuple[int, int], list[bytes]]:
            pieces, size = [], 0
            for piece in _decoded(self._file, *span, _decoder()):
                pieces.append(piece)
                if (size := size + len(piece)) > len(self._out):
                    raise ValueError("the stream is too long")
            return span, pieces

        parts, place, spans = [], len(self._out), self._claims_from_the_back()
        for span, pieces in map_ahead(guess, spans, threads) if threads > 1 else map(guess, spans):
            for piece in reversed(pieces):
                place -= len(piece)
                self._put(piece, place)
            parts.append(_Part(*span, place))
        return parts[::-1]

    def _decode_from_the_front(self) -> None:
        decoder, place = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP), 0
        try:
            while self._front < self._back and not decoder.eof:
                with self._lock:
                    start, self._front = self._front, min(self._front + READ_BYTES, self._back)
                for piece in _decoded(self._file, start, self._front, decoder):
                    self._put(piece, place)
                    place += len(piece)
        finally:
            self._front = self._size

    def _mend(self, part: _Part) -> None:
        place, before = part.place, bytes(self._out[max(part.place - WINDOW_BYTES, 0) : part.place])
        for piece in _decoded(self._file, part.start, part.end, _decoder(before), SEARCH_BYTES):
            guessed = self._out[place : place + len(piece)]
            agrees = len(piece) >= WINDOW_BYTES and bytes(guessed[-WINDOW_BYTES:]) == piece[-WINDOW_BYTES:]
            guessed[:], place = piece, place + len(piece)
            if agrees:
                return

    def _checksum(self, threads: int) -> int:
        checksum, out = 0, self._out
        pieces = [out[start : start + 2 * PART_BYTES] for start in range(0, len(out), 2 * PART_BYTES)]
        for piece, own in zip(pieces, map_ahead(isal_zlib.crc32, pieces, threads), strict=True):
            checksum = isal_zlib.crc32_combine(checksum, own, len(piece))
        return checksum

    def run(self, threads: int) -> bool:
        # Once glibc has freed a block this large it reuses smaller ones. Fresh pages would add a quarter.
        bytes(2 * PART_BYTES)
        guessing = in_background(lambda: self._guess_from_the_back(threads - 1))
        self._decode_from_the_front()
        for part in guessing.result():
            self._mend(part)
        checksum, size = self._checksum(threads), len(self._out) % (1 << 32)
        trailer = os.pread(self._file, TRAILER_BYTES, self._size - TRAILER_BYTES)
        return bool(trailer == checksum.to_bytes(4, "little") + size.to_bytes(4, "little"))


def inflate_into(file: int, out: memoryview, threads: int) -> bool:
    """Whether the open file is one whole gzip stream that fills `out` exactly, as it then does."""
    try:
        return _Inflation(file, out).run(threads)
    except (ValueError, DAMAGED):  # the first from a piece that does not fit
        return False
