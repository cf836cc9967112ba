// The CPU's vector types, and the operations on them that C++ has no operator for.
//
// Vectors are as wide as the build allows. GCC and Clang turn them into SSE, NEON, AVX2 or AVX-512.
// Throughout the kernels, `x - Vec{}` is the way to copy a float x into every lane.
#pragma once
#include <utility>

#include "../common/maths.h"

#if defined(__AVX512F__)
#include <immintrin.h>
constexpr int LANES = 16;
#elif defined(__AVX2__)
#include <immintrin.h>
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));  // LANES floats
typedef int Flags __attribute__((vector_size(4 * LANES)));  // LANES ints; a true lane has all bits set
typedef short Shorts __attribute__((vector_size(2 * LANES)));

// Calls body(i, j, ...) in nested loops of the given lengths. The loops are wholly unrolled, so that the
// arrays they index can stay in registers.
template <int LENGTH, int... INNER, class Body>
VW_INLINE void unrolled(Body body) {
    VW_UNROLL
    for (int n = 0; n < LENGTH; ++n) {
        if constexpr (sizeof...(INNER) > 0)
            unrolled<INNER...>([&](auto... inner) VW_LAMBDA { body(n, inner...); });
        else
            body(n);
    }
}

// Returns the vector that has function(lane) in each lane.
template <class Function>
VW_INLINE Vec each_lane(Function function) {
    Vec lanes;
    VW_UNROLL
    for (int lane = 0; lane < LANES; ++lane) lanes[lane] = function(lane);
    return lanes;
}

template <>
VW_INLINE Vec floor_of(Vec v) {
    return each_lane([&](int lane) { return floorf(v[lane]); });
}

template <>
VW_INLINE Vec root_of(Vec v) {
    return each_lane([&](int lane) { return sqrtf(v[lane]); });
}

#ifdef __AVX2__
// Returns 1 / sqrt(v) for positive, normal numbers. One Newton step brings the CPU's estimate to float
// precision.
template <>
VW_INLINE Vec inverse_root(Vec v) {
#ifdef __AVX512F__
    const Vec rough = _mm512_maskz_rsqrt14_ps(0xffff, v);
#else
    const Vec rough = _mm256_rsqrt_ps(v);
#endif
    return rough + 0.5f * rough * (1.0f - v * rough * rough);
}
#endif

// Returns the LANES floats at an address, which need not be aligned.
template <>
VW_INLINE Vec load<Vec>(const float* from) {
    Vec lanes;
    __builtin_memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

VW_INLINE void store(float* to, Vec lanes) { __builtin_memcpy(to, &lanes, sizeof lanes); }

// Returns a vector whose nth group of four lanes is loaded from from[n] + offset.
VW_INLINE Vec load_fours(const float* const (&from)[LANES / 4], Index offset) {
#ifdef __AVX2__
    const auto eight = [&](int n) VW_LAMBDA {
        return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(from[n] + offset)),
                                    _mm_loadu_ps(from[n + 1] + offset), 1);
    };
#ifdef __AVX512F__
    return _mm512_insertf32x8(_mm512_castps256_ps512(eight(0)), eight(2), 1);
#else
    return eight(0);
#endif
#else
    return load<Vec>(from[0] + offset);
#endif
}

// Returns its argument, but keeps the compiler from loading it again for each use.
VW_INLINE Vec in_register(Vec lanes) {
#ifdef __x86_64__
    __asm__("" : "+v"(lanes));
#endif
    return lanes;
}

// Clamps every lane between the same two bounds. The lower one is hidden from the compiler: seeing a
// constant, GCC would compare and blend, where one instruction will do.
template <>
VW_INLINE Vec clamp(Vec value, float lowest, float highest) {
    return clamp(value, in_register(lowest - Vec{}), highest - Vec{});
}

// Returns its argument, but hides how it was computed. The compiler then addresses the row by one register
// and constant offsets, which takes the fewest instructions.
VW_INLINE const float* as_one_pointer(const float* row) {
    __asm__("" : "+r"(row));
    return row;
}

// Loads only the first `count` lanes, and touches no memory beyond them. The other lanes are 0.
VW_INLINE Vec load_first(const float* from, int count) {
#ifdef __AVX512F__
    return _mm512_maskz_loadu_ps(__mmask16((1 << count) - 1), from);
#elif defined(__AVX2__)
    return _mm256_maskload_ps(from, __m256i(Flags{0, 1, 2, 3, 4, 5, 6, 7} < count));
#else
    return each_lane([&](int lane) { return lane < count ? from[lane] : 0.0f; });
#endif
}

// Stores only the first `count` lanes.
VW_INLINE void store_first(float* to, Vec lanes, int count) {
#ifdef __AVX512F__
    _mm512_mask_storeu_ps(to, __mmask16((1 << count) - 1), lanes);
#else
    for (int lane = 0; lane < count; ++lane) to[lane] = lanes[lane];
#endif
}

// Returns the listed lanes of two vectors. Those of `second` are numbered from LANES.
template <int... LANE>
VW_INLINE Vec picked(Vec first, Vec second) {
#ifdef __clang__
    return __builtin_shufflevector(first, second, LANE...);
#else
    return __builtin_shuffle(first, second, Flags{LANE...});
#endif
}

template <int APART, int... LANE>
VW_INLINE Vec swapped(Vec v, std::integer_sequence<int, LANE...>) {
    return Vec{v[LANE ^ APART]...};
}

// Returns `v` with each lane n exchanged for lane n ^ APART. So 1 swaps neighbours, and 3 reverses each four.
template <int APART>
VW_INLINE Vec swapped(Vec v) {
    return swapped<APART>(v, std::make_integer_sequence<int, LANES>());
}

// Combines all the lanes into one float. It combines the vector's halves, and then theirs, since narrower
// vectors are cheaper on many CPUs.
template <class Lanes, class Combine>
VW_INLINE float reduce(Lanes v, Combine combine) {
    if constexpr (sizeof v > 4 * sizeof(float)) {
        typedef float Half __attribute__((vector_size(sizeof v / 2)));
        Half halves[2];
        __builtin_memcpy(halves, &v, sizeof v);
        return reduce(combine(halves[0], halves[1]), combine);
    } else {
        v = combine(v, Lanes{v[2], v[3], v[0], v[1]});
        return combine(v, Lanes{v[1], v[0], v[3], v[2]})[0];
    }
}

// Returns the sum of the lanes.
VW_INLINE float total(Vec v) {
    return reduce(v, [](auto a, auto b) { return a + b; });
}

// Returns the largest of the lanes.
VW_INLINE float greatest(Vec v) {
    return reduce(v, [](auto a, auto b) { return a > b ? a : b; });
}

// Returns a bit for each lane, which is set where the lane is true, or is any negative number.
VW_INLINE unsigned bits_of(Flags flags) {
#if defined(__AVX512F__)
    return _mm512_movepi32_mask(__m512i(flags));
#elif defined(__AVX2__)
    return _mm256_movemask_ps(__m256(flags));
#else
    return (flags[0] < 0) | (flags[1] < 0) << 1 | (flags[2] < 0) << 2 | (flags[3] < 0) << 3;
#endif
}

// Returns whether any lane is true.
template <>
VW_INLINE bool any(Flags flags) {
#ifdef __AVX2__
    return bits_of(flags);
#else
    return flags[0] | flags[1] | flags[2] | flags[3];
#endif
}
