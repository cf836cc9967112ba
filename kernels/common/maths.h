// Elementary functions and 3 by 3 matrices, written without branches.
//
// The type Lanes is a float on a GPU, and on a CPU a vector with one voxel in each lane. Comparing two of
// them gives Flags: a truth value for each lane. `flags ? a : b` then chooses lane by lane.
#pragma once
#include "params.h"

#ifndef __CUDACC__
#include <math.h>
#include <string.h>
#endif

// Returns the same bits as another type.
template <class To, class From>
VW_INLINE To recast(From value) {
    To same_bits;
    memcpy(&same_bits, &value, sizeof value);
    return same_bits;
}

// The next five functions are the versions for a single float. cpu/lanes.h specialises them for vectors.
template <class Lanes>
VW_INLINE Lanes floor_of(Lanes value) {
    return floorf(value);
}
template <class Lanes>
VW_INLINE Lanes root_of(Lanes value) {
    return sqrtf(value);
}
template <class Lanes>
VW_INLINE Lanes inverse_root(Lanes value) {
    return 1.0f / root_of(value);
}
template <class Lanes>
VW_INLINE Lanes load(const float* from) {
    return *from;
}
template <class Flags>
VW_INLINE bool any(Flags flags) {
    return flags;
}

// Returns the absolute value.
template <class Lanes>
VW_INLINE Lanes magnitude(Lanes value) {
    return value > -value ? value : -value;
}

// Returns the value, held between the two bounds.
template <class T, class Bound>
VW_INLINE T clamp(T value, Bound lowest, Bound highest) {
    value = value > lowest ? value : lowest;  // NaN becomes the lowest
    return value < highest ? value : highest;
}

// Returns the natural logarithm of a positive, normal number, to float precision. The number is split into a
// power of two and a mantissa between 1 / sqrt 2 and sqrt 2, where a short series is enough.
template <class Lanes>
VW_INLINE Lanes logarithm(Lanes value) {
    using Ints = decltype((value > 0.0f) & 1);
    const Ints above = (recast<Ints>(value) & 0x7fffffff) - 0x3f3504f3;  // the bits of 1 / sqrt 2
    const Lanes mantissa = recast<Lanes>((above & 0x7fffff) + 0x3f3504f3);
    // Converts the exponent to a float, by adding it to the bits of a float whose last bit is worth 1.
    const Lanes exponent = recast<Lanes>((above >> 23) + 0x4b400000) - 12582912.0f;  // 1.5 * 2^23
    const Lanes s = (mantissa - 1.0f) / (mantissa + 1.0f), s2 = s * s;
    const Lanes series = 2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7 + s2 * (2.0f / 9))));
    return exponent * 0.69314718f + s * series;
}

// Returns e to a power, to float precision. The power is split into a whole number of halvings or doublings,
// and a small rest for which a short series is enough.
template <class Lanes>
VW_INLINE Lanes exponential(Lanes power) {
    using Ints = decltype((power > 0.0f) & 1);
    power = clamp(power, -87.0f, 87.0f);
    const Lanes doublings = floor_of(power * 1.44269504f + 0.5f);
    const Lanes r = (power - doublings * 0.693359375f) + doublings * 2.12194440e-4f;  // ln 2, in two parts
    const Lanes series =
        1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r / 720)))));
    // The last bits of a float whose last bit is worth 1 hold the whole number.
    const Ints exponent = recast<Ints>(doublings + (12582912.0f + 127)) & 0xff;
    return series * recast<Lanes>(exponent << 23);
}

// Returns value^(-1/3) for a positive, normal number. It guesses from the exponent's bits, and then takes
// three steps of Newton's method.
VW_INLINE float inverse_cube_root(float value) {
    float root = recast<float>(0x54a21d2a - int(float(recast<int>(value)) * (1.0f / 3)));
    VW_UNROLL
    for (int step = 0; step < 3; ++step) root += root * (1.0f / 3) * (1.0f - value * root * root * root);
    return root;
}

// Returns the Euclidean length of a vector.
template <class Lanes>
VW_INLINE Lanes length(const Lanes (&v)[3]) {
    return root_of(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]);
}

// Returns one element's cofactor. Taking the other rows and columns in cyclic order gives it its sign.
template <class Lanes>
VW_INLINE Lanes cofactor(const Lanes (&m)[3][3], int row, int column) {
    const int r1 = (row + 1) % 3, r2 = (row + 2) % 3, c1 = (column + 1) % 3, c2 = (column + 2) % 3;
    return m[r1][c1] * m[r2][c2] - m[r1][c2] * m[r2][c1];
}

template <class Lanes>
VW_INLINE Lanes determinant(const Lanes (&m)[3][3]) {
    return m[0][0] * cofactor(m, 0, 0) + m[0][1] * cofactor(m, 0, 1) + m[0][2] * cofactor(m, 0, 2);
}

// Sets `j` to the Jacobian of x + d(x), in mm per mm. slope[component][axis] is the derivative of the
// displacement d, in mm per voxel.
template <class Lanes>
VW_INLINE void jacobian_matrix(const Lanes (&slope)[3][3], const Matrix& to_voxel, Lanes (&j)[3][3]) {
    VW_UNROLL
    for (int row = 0; row < 3; ++row) {
        VW_UNROLL
        for (int column = 0; column < 3; ++column) {
            j[row][column] = (row == column ? 1.0f : 0.0f) + slope[row][0] * to_voxel.m[0][column] +
                             slope[row][1] * to_voxel.m[1][column] + slope[row][2] * to_voxel.m[2][column];
        }
    }
}

// Returns the weighted sum of two arrays at position `n`. `second` may be null.
template <class Lanes>
VW_INLINE Lanes weighted_sum_at(const SumParams& p, const float* first, const float* second, Index n) {
    const Lanes part = p.first_weight * load<Lanes>(first + n);
    return second ? part + p.second_weight * load<Lanes>(second + n) : part;
}
