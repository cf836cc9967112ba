// Random fields for the simulation of cluster thresholds: drawing a spectrum, and grading a field's voxels.
//
// A random number depends only on the seed and on where it is used, so no thread has a generator's state.
#pragma once
#include "maths.h"

// Turns each of N counters of two words into two random words: Threefry-2x32 with 20 rounds (Salmon et al.
// 2011). Words is an unsigned int, or a vector of them. Each round waits for the last, so a CPU needs several
// counters to keep busy.
template <class Words, int N>
VW_INLINE void scramble(const unsigned (&seed)[2], Words (&first)[N], Words (&second)[N]) {
    const unsigned keys[3] = {seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1bd11bdau};
    const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    VW_UNROLL
    for (int stage = 0; stage <= 5; ++stage) {
        VW_UNROLL
        for (int n = 0; n < N; ++n)
            first[n] += keys[stage % 3], second[n] += keys[(stage + 1) % 3] + unsigned(stage);
        VW_UNROLL
        for (int round = 0; round < 4 && stage < 5; ++round) {
            const int turn = turns[stage % 2 * 4 + round];
            VW_UNROLL
            for (int n = 0; n < N; ++n) {
                first[n] += second[n];
                second[n] = ((second[n] << turn) | (second[n] >> (32 - turn))) ^ first[n];
            }
        }
    }
}

// Returns a number strictly between 0 and 1, from a word's top 23 bits.
template <class Lanes, class Words>
VW_INLINE Lanes uniform(Words word) {
    return recast<Lanes>((word >> 9) | 0x3f800000u) - (1.0f - 1.0f / (1 << 24));  // the bits make 1 to 2
}

// Returns the length of a pair of independent Gaussian numbers, by Box and Muller's method.
template <class Lanes, class Words>
VW_INLINE Lanes gaussian_radius(Words word) {
    return root_of(-2.0f * logarithm(uniform<Lanes>(word)));
}

// Sets the real and imaginary parts of a number with this radius and a random angle.
template <class Lanes, class Words>
VW_INLINE void turn_randomly(Lanes radius, Words word, Lanes& real, Lanes& imaginary) {
    // Short series give the sine and cosine of half the angle, which lies within a quarter turn of 0.
    const Lanes half = 3.14159265f * (uniform<Lanes>(word) - 0.5f), square = half * half;
    Lanes sine = Lanes{} + 1.0f, cosine = Lanes{} + 1.0f;
    VW_UNROLL
    for (int n = 10; n > 0; n -= 2) {
        sine = 1.0f - sine * (square * (1.0f / float(n * (n + 1))));
        cosine = 1.0f - cosine * (square * (1.0f / float(n * (n - 1))));
    }
    sine *= half;
    real = radius * (cosine * cosine - sine * sine), imaginary = radius * 2.0f * sine * cosine;
}

// Returns how many of the rising `thresholds` a value's magnitude is above, with the value's sign.
template <class Lanes>
VW_INLINE auto grade(const NoiseParams& p, const float* thresholds, Lanes value) {
    const Lanes size = value < -p.negative_floor ? -value : value;
    decltype((value > 0.0f) & 1) passed = {};
    for (int n = 0; n < p.thresholds; ++n) passed = size > thresholds[n] ? n + 1 : passed;
    return value < 0.0f ? -passed : passed;
}
