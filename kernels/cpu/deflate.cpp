// A compressor for interpolated float32 images, which writes them as one Huffman-coded block of RFC 1951.
//
// Their bytes never repeat except in the background, so a general compressor spends its time on a search that
// finds nothing. This one codes each byte by its frequency, and uses copies only for runs of one value.
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <algorithm>
#include <functional>

#include "kernels.h"
#include "lanes.h"

namespace {

// Deflate's alphabet: the 256 bytes, the end of a block, and then the lengths of copies.
constexpr int SYMBOLS = 286, END_OF_BLOCK = 256, FIRST_LENGTH = 257;
constexpr int LONGEST_CODE = 14;  // bits, so that a float's four codes fit in one write
constexpr int LONGEST_COPY = 64;  // floats, since deflate copies at most 258 bytes
constexpr int SAMPLED = 13;       // the frequencies are counted from one value in this many

// Writes a stream of bits, lowest first. `end` follows the last whole byte, and `count` more bits are
// `waiting`.
struct Bits {
    unsigned char* end;
    uint64_t waiting = 0;
    unsigned count = 0;

    // Appends `length` bits, at most 56. It always stores eight bytes, so the buffer needs that much room to
    // spare.
    VW_INLINE void put(uint64_t bits, unsigned length) {
        waiting |= bits << count, count += length;
        memcpy(end, &waiting, sizeof waiting);
        end += count / 8, waiting >>= count & ~7u, count &= 7;
    }
};

// Returns a code of `length` bits in reverse order, since deflate packs a Huffman code from its highest bit.
unsigned reversed(unsigned code, int length) {
    code = (code & 0x5555) << 1 | (code >> 1 & 0x5555), code = (code & 0x3333) << 2 | (code >> 2 & 0x3333);
    code = (code & 0x0f0f) << 4 | (code >> 4 & 0x0f0f), code = (code & 0x00ff) << 8 | code >> 8;
    return code >> (16 - length);
}

// A Huffman code for deflate's alphabet: each symbol's length, and its bits in the order that they are
// written.
struct Code {
    unsigned length[SYMBOLS];
    uint64_t bits[SYMBOLS];
    uint64_t room[SYMBOLS];  // 2 to the power of the length: multiplying takes fewer steps than shifting

    // Builds a code for symbols with these counts. It starts from Shannon's code lengths, which leave some
    // bit patterns unused. It then shortens the codes that save the most for the patterns that they take,
    // until none is unused and the Kraft sum is 1.
    explicit Code(const Index (&counts)[SYMBOLS]) {
        Index total = 0, weight[SYMBOLS], unused = 1 << LONGEST_CODE;
        for (Index count : counts) total += count;
        // Every symbol gets this much more weight, so that it has a code, and none is over LONGEST_CODE.
        const Index least = (total >> (LONGEST_CODE - 1)) + 1;
        for (int n = 0; n < SYMBOLS; ++n) {
            weight[n] = counts[n] + least;
            for (length[n] = 1; weight[n] << length[n] < total + SYMBOLS * least;) ++length[n];
            unused -= 1 << (LONGEST_CODE - length[n]);
        }
        uint64_t bargains[SYMBOLS];  // what shortening a code is worth, with its symbol in the low 16 bits
        for (int n = 0; n < SYMBOLS; ++n) bargains[n] = uint64_t(weight[n] << length[n]) << 16 | n;
        std::sort(bargains, bargains + SYMBOLS, std::greater<>());
        for (int turn = 0; unused; ++turn) {
            unsigned& own = length[bargains[turn % SYMBOLS] & 0xffff];
            if (own > 1 && 1 << (LONGEST_CODE - own) <= unused) unused -= 1 << (LONGEST_CODE - own--);
        }
        // Assign the canonical codes: in order of length, and then of symbol.
        for (unsigned size = 1, next = 0; size <= LONGEST_CODE; ++size, next *= 2) {
            for (int n = 0; n < SYMBOLS; ++n)
                if (length[n] == size) bits[n] = reversed(next++, size), room[n] = 1 << size;
        }
    }

    // Writes the header of a block that uses this code. Every code length takes four bits, and the only
    // distances are 1 and 4.
    void write_header(Bits& out) const {
        // A dynamic block that is not the last; the sizes of its three alphabets; and no codes for repeats.
        out.put(4, 3), out.put(SYMBOLS - FIRST_LENGTH, 5), out.put(3, 5), out.put(15, 4), out.put(0, 9);
        for (int n = 0; n < 16; ++n) out.put(4, 3);
        for (int size : length) out.put(reversed(size, 4), 4);
        for (int size : {1, 0, 0, 1}) out.put(reversed(size, 4), 4);
    }

    // Writes a copy that repeats the last float `values` times: 4 * values bytes, from a distance of 4.
    VW_INLINE void write_copy(Bits& out, int values) const {
        const int beyond = 4 * values - 3, extra = beyond < 8 ? 0 : 29 - __builtin_clz(beyond);
        const int symbol = FIRST_LENGTH + 4 * extra + (beyond >> extra);
        const uint64_t rest = (beyond & ((1 << extra) - 1)) | 1 << extra;
        out.put(bits[symbol] | rest << length[symbol], length[symbol] + extra + 1);
    }
};

// Returns how many values in a row, up to `most`, equal the first.
VW_INLINE int repeats(const uint32_t* values, int most) {
    int count = 0;
    while (count + LANES <= most &&
           !any(recast<Flags>(load<Vec>(reinterpret_cast<const float*>(values + count))) != int(values[0])))
        count += LANES;
    while (count < most && values[count] == values[0]) ++count;
    return count;
}

// Estimates the symbols' counts from a sample of the values, and returns whether the values are noisy enough
// for this compressor. They are not for labels, masks, whole numbers or repeated voxels, where a search does
// pay.
bool count_if_noisy(const uint32_t* values, Index size, Index (&counts)[SYMBOLS]) {
    Index literals = 0, runs = 0;  // bytes that are coded singly, and samples near the start of a run
    for (Index n = 4; n < size; n += SAMPLED) {
        if (values[n] == values[n - 1]) {
            runs += values[n] != values[n - 4];
            continue;
        }
        for (int byte = 0; byte < 4; ++byte) ++counts[values[n] >> 8 * byte & 255];
        literals += 4;
    }
    float bits = 0;  // the entropy of those bytes
    for (int n = 0; n < 256; ++n) bits += counts[n] ? counts[n] * log2f(float(literals) / counts[n]) : 0;
    counts[SYMBOLS - 2] = (size / SAMPLED - literals / 4) / LONGEST_COPY + 1;
    for (int n = FIRST_LENGTH; n < SYMBOLS - 1; ++n) counts[n] += runs / 64;
    return 16 * runs <= literals && bits >= 6.5f * literals;
}

}  // namespace

Index deflate_floats(const float* floats, Index size, unsigned char* bytes) {
    const uint32_t* values = reinterpret_cast<const uint32_t*>(floats);
    Index counts[SYMBOLS] = {};
    if (!count_if_noisy(values, size, counts)) return 0;
    const Code code(counts);
    Bits header = {bytes};
    code.write_header(header);
    Bits out = header;  // a copy whose address is never taken stays in registers
    for (const uint32_t *next = values, *end = values + size; next < end;) {
        // Code each value's four bytes until one repeats, and then code the repeats as copies.
        uint32_t value;
        do {
            const auto* own = reinterpret_cast<const unsigned char*>(next);
            uint64_t bits = code.bits[own[3]];
            unsigned length = code.length[own[3]];
            VW_UNROLL
            for (int byte = 2; byte >= 0; --byte)
                bits = bits * code.room[own[byte]] + code.bits[own[byte]], length += code.length[own[byte]];
            value = *next++;
            out.put(bits, length);
        } while (next < end && *next != value);
        while (next < end && *next == value) {
            const int count = repeats(next, std::min<Index>(end - next, LONGEST_COPY));
            code.write_copy(out, count), next += count;
        }
    }
    // An empty stored block brings the stream to a whole byte.
    out.put(code.bits[END_OF_BLOCK], code.length[END_OF_BLOCK] + 3);
    out.put(0, -out.count & 7), out.put(0xffff0000, 32);
    return out.end - bytes;
}
