// Portable vectors. GCC and Clang turn them into SSE, AVX2 or NEON, as the build's flags allow.
#pragma once
#include "../common/params.h"

typedef float Vec4 __attribute__((vector_size(16)));
typedef float Vec8 __attribute__((vector_size(32)));

template <class Vec>
VW_INLINE Vec read_lanes(const float* from) {
    Vec lanes;
    __builtin_memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

template <class Vec>
VW_INLINE void write_lanes(float* to, Vec lanes) {
    __builtin_memcpy(to, &lanes, sizeof lanes);
}

VW_INLINE Vec4 halved(Vec4 v) { return v; }
VW_INLINE Vec4 halved(Vec8 v) { return Vec4{v[0], v[1], v[2], v[3]} + Vec4{v[4], v[5], v[6], v[7]}; }

template <class Vec>
VW_INLINE float total(Vec lanes) {
    Vec4 v = halved(lanes);
    v += Vec4{v[2], v[3], v[2], v[3]};
    return v[0] + v[1];
}
