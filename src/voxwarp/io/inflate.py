"""Reading one gzip stream on several threads, in bounded memory.

A stream can be decoded from the start of any block, except that a block may copy from the 32 KB before it.
So other threads decode the parts that lie ahead, and guess zeros for those bytes. The reader decodes the
start of each part itself, until 32 KB agree with the guess: from there on the guess is right. Where it never
agrees, the reader decodes the whole part. The stream's checksum is verified at the end.

Here a part is a span of the compressed file, and a piece is what one call of a decoder gives. A `file` that
is an integer is a file descriptor.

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
MOST_GUESSED = 4  # a guess stops at this many times a part's length, and leaves the rest to the reader
FEWEST_PARTS = 3  # into which AHEAD_BYTES is divided
MOST_THREADS = 6
SEARCH_BYTES = 1 << 16  # searched at a time for the start of a block; also the first read of a part
LONGEST_READ = 3 << 20  # compressed bytes
LONGEST_PIECE = 4 << 20  # decoded bytes
WINDOW_BYTES = 1 << 15  # how far back a block may copy from
DAMAGED: Any = igzip_lib.IsalError

# From RFC 1951: the lowest three bits of a block that has its own codes, and is not the last.
_DYNAMIC_BLOCK = 0b100
# A code of length n, from 1 to 7, takes up 2 ** (7 - n) of the 128 patterns of seven bits. 0 means unused.
_PATTERNS_BY_LENGTH = (0, 64, 32, 16, 8, 4, 2, 1)
_ALL_PATTERNS = 128

# From RFC 1952: a gzip header's fixed length, the flags of its optional fields, and the trailer's length.
_FIXED_HEADER_BYTES = 10
_HAS_HEADER_CRC = 2
_HAS_EXTRA = 4
_HAS_NAME = 8
_HAS_COMMENT = 16
_TRAILER_BYTES = 8
_LONGEST_HEADER = 1 << 18  # no more is read to find the header's end


class _Piece(NamedTuple):
    """The bytes that one call of a decoder gave."""

    data: bytes
    read_to: int  # the byte of the file up to which its decoder had been fed
    unused: int | None = None  # at the end of the stream, how many of those bytes lie past it


def _decoder() -> Any:
    """Return a decoder of bare deflate blocks, which takes the 32 KB before its start to be zeros."""
    return igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_DEFLATE, zdict=bytes(WINDOW_BYTES))


def _decoded(file: int, start: int, end: int, decoder: Any, step: int = LONGEST_READ) -> Iterator[_Piece]:
    """Yield what `decoder` makes of the file's bytes from `start` to `end`, or to the end of the stream.

    `step` is the length of the first read, and later ones grow. With a short one, a guess is soon proved.
    """
    while start < end and not decoder.eof:
        compressed = os.pread(file, min(step, end - start), start)
        if not compressed:
            raise EOFError
        start += len(compressed)
        step = min(step + step // 2, LONGEST_READ)
        while not decoder.eof and (compressed or not decoder.needs_input):
            data = decoder.decompress(compressed, LONGEST_PIECE)
            compressed = b""  # the decoder keeps what it has not yet used
            unused = len(decoder.unused_data) if decoder.eof else None
            yield _Piece(data, start, unused)


def _likely_blocks(data: bytes) -> list[int]:
    """Return the offsets in `data` that look like the header of a block with its own codes.

    RFC 1951 lays out such a header. Bits 0 to 2 give the kind of block. Bits 13 to 16 count the lengths of
    its first code, less four. Up to 19 lengths follow from bit 17, with three bits each. In a true header
    they make a complete code, which uses up every bit pattern.
    """
    first_bytes = np.frombuffer(data, np.uint8)[:-10]  # those fields span ten bytes
    starts = np.flatnonzero(first_bytes & 0b111 == _DYNAMIC_BLOCK)
    words = np.ndarray(len(data) - 7, "<u8", data, strides=1)  # the 64 bits from each byte on
    length_count = ((words[starts] >> 13) & 0b1111) + 4
    lengths = (words[starts + 2] >> 1) & ((1 << (3 * length_count)) - 1)
    # Look up four lengths, which are twelve bits, at a time.
    patterns_of_one = np.array(_PATTERNS_BY_LENGTH, np.int16)
    patterns_of_four = sum(patterns_of_one[(np.arange(1 << 12) >> shift) & 0b111] for shift in (0, 3, 6, 9))
    patterns_used = sum(
        np.take(patterns_of_four, ((lengths >> shift) & 0xFFF).astype(np.intp))
        for shift in range(0, 19 * 3, 12)
    )
    return list(starts[patterns_used == _ALL_PATTERNS].tolist())


def _block_after(file: int, offset: int, reach: int) -> int | None:
    """Return the offset of the first block that seems to start on a whole byte, from `offset` on.

    One block in eight starts so. The result is None if about `reach` bytes hold none. A false start costs
    only time, since the guess from it is never proved.
    """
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
    """A part of the stream that is decoded ahead of the reader, with zeros for the 32 KB before it."""

    def __init__(self, file: int, start: int, end: int, most_bytes: int) -> None:
        """Decode the file's bytes from `start` to `end`, but pause once they have given `most_bytes`."""
        self.start, self.end = start, end
        self.decoder = _decoder()
        self.ready: deque[_Piece] = deque()
        self.rest = _decoded(file, start, end, self.decoder, SEARCH_BYTES)
        size = 0
        try:
            while size < most_bytes:
                piece = next(self.rest, None)
                if piece is None:
                    break
                self.ready.append(piece)
                size += len(piece.data)
        except DAMAGED:  # no block starts here, or else the reader will meet the damage too
            self.ready.clear()

    def pieces(self, file: int, decoder: Any) -> Generator[_Piece, None, Any]:
        """Yield the part's true pieces, and return the decoder that has reached its end.

        `decoder` has decoded all that comes before the part. It goes on until one of its pieces ends with the
        same 32 KB as the guessed one. The rest of the guess is then right, and is used.
        """
        for piece in _decoded(file, self.start, self.end, decoder, SEARCH_BYTES):
            yield piece
            if not self.ready:
                continue
            guessed = self.ready.popleft()
            is_in_step = len(guessed.data) == len(piece.data) and guessed.read_to == piece.read_to
            if not is_in_step:
                self.ready.clear()
                continue
            fills_window = len(piece.data) >= WINDOW_BYTES
            if fills_window and guessed.data[-WINDOW_BYTES:] == piece.data[-WINDOW_BYTES:]:
                while self.ready:
                    yield self.ready.popleft()
                yield from self.rest
                return self.decoder
        return decoder


def _after_header(file: int) -> int:
    """Return the offset at which a gzip file's header ends, and its first block starts.

    The header is not checked here. The gzip library did that when the image's own header was read.
    """
    data = os.pread(file, _LONGEST_HEADER, 0)
    flags = data[3]
    place = _FIXED_HEADER_BYTES
    if flags & _HAS_EXTRA:
        place += 2 + int.from_bytes(data[place : place + 2], "little")
    for has_text in (_HAS_NAME, _HAS_COMMENT):
        if flags & has_text:
            place = data.index(0, place) + 1  # a zero ends the text
    if flags & _HAS_HEADER_CRC:
        place += 2
    return place


def _first_member(file: int, threads: int) -> Iterator[_Piece]:
    """Yield the true pieces of a gzip file's first stream, while other threads guess the parts ahead."""
    size = os.fstat(file).st_size
    decoder = _decoder()
    reached = _after_header(file)

    # Each part runs from a block that was found near one of these offsets to the next such block.
    part_bytes = AHEAD_BYTES // max(threads, FEWEST_PARTS)
    offsets = range(reached + part_bytes, size - part_bytes // 2, part_bytes)
    search_threads = 1 + threads // 4
    blocks = map_ahead(lambda offset: _block_after(file, offset, part_bytes // 2), offsets, search_threads)
    spans = itertools.pairwise(itertools.chain(filter(None, blocks), [size]))
    guesses = map_ahead(lambda span: _Guess(file, *span, MOST_GUESSED * part_bytes), spans, threads)

    # Asking for the first guess sets the others going. Meanwhile this thread decodes the start of the file.
    first_guess = in_background(lambda: next(guesses, None))
    unguessed_end = min(size, offsets.start)
    yield from _decoded(file, reached, unguessed_end, decoder)
    reached = unguessed_end
    for guess in itertools.chain([first_guess.result()], guesses):
        if guess is None:  # no block was found
            continue
        yield from _decoded(file, reached, guess.start, decoder)
        decoder = yield from guess.pieces(file, decoder)
        reached = guess.end
    yield from _decoded(file, reached, size, decoder)


def _contents(file: io.BufferedReader, threads: int) -> Iterator[bytes]:
    """Yield all that a gzip file holds, and check its first stream against that stream's trailer.

    Any streams that follow are left to the gzip library, on this thread.
    """
    checksum = size = 0
    for piece in _first_member(file.fileno(), threads):
        checksum = isal_zlib.crc32(piece.data, checksum)
        size += len(piece.data)
        yield piece.data
        if piece.unused is not None:
            file.seek(piece.read_to - piece.unused)
            break
    else:
        raise EOFError
    trailer = file.read(_TRAILER_BYTES)
    if len(trailer) < _TRAILER_BYTES:
        raise EOFError
    if trailer != struct.pack("<II", checksum, size % 2**32):
        raise DAMAGED("its checksum is wrong")
    while file.peek(1)[:1] == b"\0":  # gzip allows zeros after a stream, as padding for tapes
        file.read(1)
    with igzip.IGzipFile(fileobj=file) as further_members:
        yield from iter(lambda: further_members.read(LONGEST_PIECE), b"")


class ParallelReader(io.RawIOBase):
    """A gzipped file that is inflated on several threads, and can be read only forwards."""

    def __init__(self, path: Path, threads: int) -> None:
        self._file = path.open("rb")
        self._pieces = _contents(self._file, min(threads, MOST_THREADS))
        self._piece = b""  # the one that is being handed out
        self._used = 0  # bytes of that piece
        self._place = 0  # in the whole contents

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def readinto(self, buffer: Any) -> int:
        """Copy bytes from at most one piece into `buffer`, and return how many. At the end that is 0."""
        while self._used == len(self._piece):
            piece = next(self._pieces, None)
            if piece is None:
                return 0
            self._piece = piece
            self._used = 0
        count = min(len(buffer), len(self._piece) - self._used)
        if count:  # unlike assignment, memmove lets other threads run while the memory is first touched
            source = ctypes.cast(ctypes.c_char_p(self._piece), ctypes.c_void_p).value or 0
            ctypes.memmove(ctypes.byref(ctypes.c_char.from_buffer(buffer)), source + self._used, count)
        self._used += count
        self._place += count
        return count

    def seek(self, place: int, whence: int = os.SEEK_SET) -> int:
        """Skip forwards to byte `place` of the contents, or to their end. Return the place reached."""
        assert whence == os.SEEK_SET and place >= self._place
        while self._place < place:
            if not self.read(min(place - self._place, LONGEST_PIECE)):
                break
        return self._place

    def close(self) -> None:
        self._pieces = iter(())
        self._file.close()
        super().close()
