// Branch-free elementary functions, so that loops over them vectorise on any CPU.
#pragma once
#include "params.h"

#ifdef __CUDACC__
VW_INLINE int bits_of(float value) { return __float_as_int(value); }
VW_INLINE float from_bits(int bits) { return __int_as_float(bits); }
#else
#include <math.h>
VW_INLINE int bits_of(float value) { return __builtin_bit_cast(int, value); }
VW_INLINE float from_bits(int bits) { return __builtin_bit_cast(float, bits); }
#endif

template <class T>
VW_INLINE T clamp(T value, T lowest, T highest) {
    value = value > lowest ? value : lowest;  // NaN becomes the lowest
    return value < highest ? value : highest;
}

// Natural logarithm of a positive, normal number, to float precision.
VW_INLINE float logarithm(float value) {
    const int bits = bits_of(value) & 0x7fffffff;
    const int exponent = (bits - 0x3f3504f3) >> 23;  // leaves a mantissa in [1/sqrt 2, sqrt 2)
    const float mantissa = from_bits(int(unsigned(bits) - (unsigned(exponent) << 23)));
    const float s = (mantissa - 1.0f) / (mantissa + 1.0f), s2 = s * s;
    const float series = 2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7 + s2 * (2.0f / 9))));
    return float(exponent) * 0.69314718f + s * series;
}

// value^(-1/3) of a positive, normal number: a guess from the exponent, then Newton's method.
VW_INLINE float inverse_cube_root(float value) {
    float root = from_bits(0x54a21d2a - int(float(bits_of(value)) * (1.0f / 3)));
    VW_UNROLL
    for (int step = 0; step < 3; ++step) root += root * (1.0f / 3) * (1.0f - value * root * root * root);
    return root;
}

VW_INLINE float length(const float (&v)[3]) { return sqrtf(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]); }

VW_INLINE float cofactor(const float (&m)[3][3], int row, int column) {
    const int r1 = (row + 1) % 3, r2 = (row + 2) % 3, c1 = (column + 1) % 3, c2 = (column + 2) % 3;
    return m[r1][c1] * m[r2][c2] - m[r1][c2] * m[r2][c1];
}

VW_INLINE float determinant(const float (&m)[3][3]) {
    return m[0][0] * cofactor(m, 0, 0) + m[0][1] * cofactor(m, 0, 1) + m[0][2] * cofactor(m, 0, 2);
}

// The Jacobian of x + d(x) in mm, from slope[component][axis] of d per voxel.
VW_INLINE void jacobian_matrix(const float (&slope)[3][3], const Matrix& to_voxel, float (&j)[3][3]) {
    VW_UNROLL
    for (int row = 0; row < 3; ++row) {
        VW_UNROLL
        for (int column = 0; column < 3; ++column) {
            j[row][column] = (row == column ? 1.0f : 0.0f) + slope[row][0] * to_voxel.m[0][column] +
                             slope[row][1] * to_voxel.m[1][column] + slope[row][2] * to_voxel.m[2][column];
        }
    }
}
