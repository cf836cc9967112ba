"""Reading one gzip stream on several threads, in bounded memory.

A stream can be decoded from the start of any block, except that a block may copy from the 32 KB before it.
So other threads decode the parts that lie ahead, and guess zeros for those bytes. The reader decodes the
start of each part itself, until 32 KB agree with the guess: from there on the guess is right. Where it never
agrees, the reader decodes the whole part. The stream's checksum has the last word.

The rapidgzip library does the same job, but on a series it takes more CPU time and several times the memory.
"""

import ctypes
import io
import itertools
import os
import struct
from collections import deque
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from isal import igzip, igzip_lib, isal_zlib

from voxwarp.threads import in_background, map_ahead

AHEAD_BYTES = 24 << 20  # of the compressed stream, in all the parts that are decoded at once
MOST_GUESSED = 4  # times a part's length; the reader decodes the rest of one that expands more
FEWEST_PARTS, MOST_THREADS = 3, 6
SEARCH_BYTES, LONGEST_READ, LONGEST_PIECE = 1 << 16, 3 << 20, 4 << 20
WINDOW_BYTES = 1 << 15
DAMAGED: Any = igzip_lib.IsalError


class _Piece(NamedTuple):
    data: bytes
    read_to: int  # the byte of the file up to which its decoder had been fed
    unused: int | None = None  # at the end of the stream, how many of those bytes lie past it


def _decoder() -> Any:
    return igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_DEFLATE, zdict=bytes(WINDOW_BYTES))


def _decoded(file: int, start: int, end: int, decoder: Any, step: int = LONGEST_READ) -> Iterator[_Piece]:
    """`step` is the length of the first read. With a short one, a guess is soon proved."""
    while start < end and not decoder.eof:
        if not (data := os.pread(file, min(step, end - start), start)):
            raise EOFError
        start, step = start + len(data), min(step + step // 2, LONGEST_READ)
        while not decoder.eof and (data or not decoder.needs_input):
            piece, data = decoder.decompress(data, LONGEST_PIECE), b""
            yield _Piece(piece, start, len(decoder.unused_data) if decoder.eof else None)


def _likely_blocks(data: bytes) -> list[int]:
    """Where the bytes look like the header of a block with its own codes, as RFC 1951 lays that out."""
    starts = np.flatnonzero(np.frombuffer(data, np.uint8)[:-10] & 7 == 4)  # such a block, and not the last
    words = np.ndarray(len(data) - 7, "<u8", data, strides=1)
    count = (words[starts] >> 13 & 15) + 4
    lengths = words[starts + 2] >> 1 & (1 << 3 * count) - 1  # of its first code, three bits each
    one = np.array([0, 64, 32, 16, 8, 4, 2, 1], np.int16)
    four = sum(one[np.arange(4096) >> shift & 7] for shift in (0, 3, 6, 9))
    used = sum(np.take(four, (lengths >> shift & 4095).astype(np.intp)) for shift in range(0, 57, 12))
    return list(starts[used == 128].tolist())  # a whole code uses up every bit pattern


def _block_after(file: int, offset: int, reach: int) -> int | None:
    """One block in eight starts on a whole byte."""
    for first in range(offset, offset + reach, SEARCH_BYTES):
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


class _Guess:
    def __init__(self, file: int, start: int, end: int, most_bytes: int) -> None:
        self.start, self.end, self.decoder = start, end, _decoder()
        self.ready, self.rest = deque[_Piece](), _decoded(file, start, end, self.decoder, SEARCH_BYTES)
        size = 0
        try:
            while size < most_bytes and (piece := next(self.rest, None)):
                self.ready.append(piece)
                size += len(piece.data)
        except DAMAGED:  # it was no block's start, or else the reader will meet the damage too
            self.ready.clear()

    def pieces(self, file: int, decoder: Any) -> Generator[_Piece, None, Any]:
        """The part's true pieces, given the decoder that has reached it. Returns the one at its end."""
        for piece in _decoded(file, self.start, self.end, decoder, SEARCH_BYTES):
            yield piece
            guessed = self.ready.popleft() if self.ready else None
            if not guessed or (len(guessed.data), guessed.read_to) != (len(piece.data), piece.read_to):
                self.ready.clear()
            elif (
                len(piece.data) >= WINDOW_BYTES and guessed.data[-WINDOW_BYTES:] == piece.data[-WINDOW_BYTES:]
            ):
                while self.ready:
                    yield self.ready.popleft()
                yield from self.rest
                return self.decoder
        return decoder


def _after_header(file: int) -> int:
    """RFC 1952. The header has been checked by the library, when the image's own was read."""
    data, place = os.pread(file, 1 << 18, 0), 10
    if data[3] & 4:
        place += 2 + int.from_bytes(data[place : place + 2], "little")
    for name_or_comment in (8, 16):
        place = data.index(0, place) + 1 if data[3] & name_or_comment else place
    return place + (data[3] & 2)


def _first_member(file: int, threads: int) -> Iterator[_Piece]:
    size, decoder, reached = os.fstat(file).st_size, _decoder(), _after_header(file)
    part = AHEAD_BYTES // max(threads, FEWEST_PARTS)
    offsets = range(reached + part, size - part // 2, part)
    found = map_ahead(lambda offset: _block_after(file, offset, part // 2), offsets, 1 + threads // 4)
    spans = itertools.pairwise(itertools.chain(filter(None, found), [size]))
    guesses = map_ahead(lambda span: _Guess(file, *span, MOST_GUESSED * part), spans, threads)
    first, own_end = in_background(lambda: next(guesses, None)), min(size, offsets.start)
    yield from _decoded(file, reached, own_end, decoder)
    reached = own_end
    for guess in filter(None, itertools.chain([first.result()], guesses)):
        yield from _decoded(file, reached, guess.start, decoder)
        decoder, reached = (yield from guess.pieces(file, decoder)), guess.end
    yield from _decoded(file, reached, size, decoder)


def _contents(file: io.BufferedReader, threads: int) -> Iterator[bytes]:
    checksum = size = 0
    for piece in _first_member(file.fileno(), threads):
        checksum, size = isal_zlib.crc32(piece.data, checksum), size + len(piece.data)
        yield piece.data
        if piece.unused is not None:
            file.seek(piece.read_to - piece.unused)
            break
    else:
        raise EOFError
    if len(trailer := file.read(8)) < 8:
        raise EOFError
    if trailer != struct.pack("<II", checksum, size & 0xFFFFFFFF):
        raise DAMAGED("its checksum is wrong")
    while file.peek(1)[:1] == b"\0":  # tapes were padded so
        file.read(1)
    with igzip.IGzipFile(fileobj=file) as further_members:
        yield from iter(lambda: further_members.read(LONGEST_PIECE), b"")


class ParallelReader(io.RawIOBase):
    """A gzipped file that is read from its start to its end."""

    def __init__(self, path: Path, threads: int) -> None:
        self._file = path.open("rb")
        self._pieces = _contents(self._file, min(threads, MOST_THREADS))
        self._piece, self._used, self._place = b"", 0, 0

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def readinto(self, buffer: Any) -> int:
        while self._used == len(self._piece):
            if (piece := next(self._pieces, None)) is None:
                return 0
            self._piece, self._used = piece, 0
        count = min(len(buffer), len(self._piece) - self._used)
        if count:  # unlike assignment, memmove lets other threads run while the memory is first touched
            source = ctypes.cast(ctypes.c_char_p(self._piece), ctypes.c_void_p).value or 0
            ctypes.memmove(ctypes.byref(ctypes.c_char.from_buffer(buffer)), source + self._used, count)
        self._used, self._place = self._used + count, self._place + count
        return count

    def seek(self, place: int, whence: int = os.SEEK_SET) -> int:
        assert whence == os.SEEK_SET and place >= self._place
        while place > self._place and self.read(min(place - self._place, LONGEST_PIECE)):
            pass
        return self._place

    def close(self) -> None:
        self._pieces = iter(())
        self._file.close()
        super().close()
