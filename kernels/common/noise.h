// Random fields for the simulation of cluster thresholds: drawing a spectrum, and grading a field's voxels.
//
// A random number depends only on the seed and on where it is used, so no thread has a generator's state.
#pragma once
#include "maths.h"

// Turns a counter of two words into two random words: Threefry-2x32 with 20 rounds (Salmon et al. 2011).
// Words is an unsigned int, or a vector of them.
template <class Words>
VW_INLINE void scramble(const unsigned (&seed)[2], Words& first, Words& second) {
    const unsigned keys[3] = {seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1bd11bdau};
    const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    first += keys[0], second += keys[1];
    VW_UNROLL
    for (int stage = 1; stage <= 5; ++stage) {
        VW_UNROLL
        for (int round = 0; round < 4; ++round) {
            const int turn = turns[(stage - 1) % 2 * 4 + round];
            first += second;
            second = ((second << turn) | (second >> (32 - turn))) ^ first;
        }
        first += keys[stage % 3], second += keys[(stage + 1) % 3] + unsigned(stage);
    }
}

// Returns a number strictly between 0 and 1, from a word's top 23 bits.
template <class Lanes, class Words>
VW_INLINE Lanes uniform(Words word) {
    return recast<Lanes>((word >> 9) | 0x3f800000u) - (1.0f - 1.0f / (1 << 24));  // the bits make 1 to 2
}

// Sets two independent Gaussian numbers whose standard deviation is `amplitude`, by Box and Muller's method.
// They are the real and the imaginary part of one frequency, in one pair of fields.
template <class Lanes, class Words>
VW_INLINE void draw_frequency(const NoiseParams& p, Words frequency, Index pair, Lanes amplitude, Lanes& real,
                              Lanes& imaginary) {
    Words first = frequency, second = Words{} + unsigned(p.first_pair + pair);
    scramble(p.seed, first, second);
    const Lanes radius = amplitude * root_of(-2.0f * logarithm(uniform<Lanes>(first)));
    // Short series give the sine and cosine of half the angle, which lies within a quarter turn of 0.
    const Lanes half = 3.14159265f * (uniform<Lanes>(second) - 0.5f), square = half * half;
    Lanes sine = Lanes{} + 1.0f, cosine = Lanes{} + 1.0f;
    VW_UNROLL
    for (int n = 12; n > 0; n -= 2) {
        sine = 1.0f - square * sine * (1.0f / float(n * (n + 1)));
        cosine = 1.0f - square * cosine * (1.0f / float(n * (n - 1)));
    }
    sine *= half;
    real = radius * (cosine * cosine - sine * sine), imaginary = radius * 2.0f * sine * cosine;
}

// Returns how many of the rising `thresholds` a value's magnitude is above, with the value's sign.
template <class Lanes>
VW_INLINE Lanes grade(const NoiseParams& p, const float* thresholds, Lanes value) {
    const Lanes size = value < -p.negative_floor ? -value : value;
    Lanes passed = {};
    for (int n = 0; n < p.thresholds && any(size > thresholds[n]); ++n)
        passed += size > thresholds[n] ? 1.0f : 0.0f;
    return value < 0.0f ? -passed : passed;
}
