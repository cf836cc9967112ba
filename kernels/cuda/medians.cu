// Finds the median of each column of a table, with one thread for each.
//
// The middle value is built up one bit at a time, by counting the values that lie below it. That needs no
// room to sort in, however many rows there are.
#include "../common/maths.h"
#include "launch.h"

constexpr unsigned SIGN = 1u << 31;

// These two turn a float into a whole number that has the same order, and back.
VW_INLINE unsigned key_of(float value) {
    const unsigned bits = recast<unsigned>(value);
    return bits & SIGN ? ~bits : bits | SIGN;
}
VW_INLINE float value_of(unsigned key) { return recast<float>(key & SIGN ? key & ~SIGN : ~key); }

VW_KERNEL medians(const TableParams p, const float* __restrict__ table, float* __restrict__ out,
                  unsigned first_block) {
    const Index column = number_in_list(first_block);
    if (column >= p.columns) return;
    unsigned lower = 0, upper = ~0u;  // the two middle values, which are one if the rows are odd in number
    VW_NO_UNROLL
    for (unsigned bit = SIGN; bit; bit >>= 1) {
        int below = 0;
        for (int row = 0; row < p.rows; ++row)
            below += key_of(table[Index(row) * p.columns + column]) < (lower | bit);
        if (below <= (p.rows - 1) / 2) lower |= bit;
    }
    int up_to_lower = 0;
    for (int row = 0; row < p.rows; ++row) {
        const unsigned key = key_of(table[Index(row) * p.columns + column]);
        up_to_lower += key <= lower;
        upper = key > lower && key < upper ? key : upper;
    }
    out[column] = (value_of(lower) + value_of(up_to_lower > p.rows / 2 ? lower : upper)) * 0.5f;
}
