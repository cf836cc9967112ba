// Points that a caller lists, in single or double precision, and what becomes of those outside a volume.
#pragma once
#include "sampling.h"

VW_INLINE float whole_part(float value) { return floorf(value); }
VW_INLINE double whole_part(double value) { return floor(value); }

// Returns a coordinate along an axis of `size` voxels, brought inside by RULE, or else FAR_AWAY.
template <int RULE, class Real>
VW_INLINE Real brought_inside(Real place, int size, float margin) {
    const Real last = size - 1, lowest = -margin, highest = last + margin;
    if (RULE == FILLED_OUTSIDE) return (place >= lowest) & (place <= highest) ? place : FAR_AWAY;
    if (RULE == HELD_OUTSIDE) return place == place ? clamp(place, lowest, highest) : FAR_AWAY;
    const Real period = size > 1 ? 2 * last : 1, distance = magnitude(place);
    const Real turn = distance - period * whole_part(distance * (1 / period));
    const Real folded = turn >= (place < 0 ? last : highest) ? period - turn : turn;
    return turn == turn ? clamp(folded, Real(0), size > 1 ? highest : last) : FAR_AWAY;
}

// Returns the voxel nearest to a coordinate along an axis, or a negative number if there is none.
template <int RULE, class Real>
VW_INLINE int nearest_voxel(Real place, int size, float margin) {
    const Real inside = brought_inside<RULE>(place, size, margin), whole = whole_part(inside);
    const int voxel = int(whole) + (inside - whole >= Real(0.5f));
    if (RULE == MIRRORED_OUTSIDE && voxel == size) return size - 2;
    return voxel < size ? voxel : -1;
}

// Returns where the voxel nearest to point `n` lies in a volume's array, or -1 if there is none.
// `coordinates` are (3, point).
template <int RULE, class Real>
VW_INLINE Index nearest_element(const PointParams& p, const Real* coordinates, Index n) {
    Index element = 0;
    int signs = 0;
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        const int voxel = nearest_voxel<RULE>(coordinates[axis * Index(p.count) + n], p.size[axis], p.margin);
        element += Index(voxel) * p.stride[axis], signs |= voxel;
    }
    return signs < 0 ? -1 : element;
}

// Calls Body::run<RULE>(p, the coordinates in their own type, the other arguments).
template <class Body, class... Arguments>
VW_INLINE void with_rule_and_type(const PointParams& p, const void* coordinates, Arguments... arguments) {
    const auto* singles = static_cast<const float*>(coordinates);
    const auto* doubles = static_cast<const double*>(coordinates);
    if (p.rule == FILLED_OUTSIDE) {
        p.is_double ? Body::template run<FILLED_OUTSIDE>(p, doubles, arguments...)
                    : Body::template run<FILLED_OUTSIDE>(p, singles, arguments...);
    } else if (p.rule == HELD_OUTSIDE) {
        p.is_double ? Body::template run<HELD_OUTSIDE>(p, doubles, arguments...)
                    : Body::template run<HELD_OUTSIDE>(p, singles, arguments...);
    } else {
        p.is_double ? Body::template run<MIRRORED_OUTSIDE>(p, doubles, arguments...)
                    : Body::template run<MIRRORED_OUTSIDE>(p, singles, arguments...);
    }
}

// Sets out[n] to volume[elements[n]] for `count` values of type Bits, or to the fill for an element of -1.
template <class Bits>
VW_INLINE void copy_as(const PointParams& p, const void* volume, const Index* elements, int count,
                       void* out) {
    const Bits fill = Bits(p.fill[0] | (unsigned long long)p.fill[1] << 32);
    for (int n = 0; n < count; ++n)
        static_cast<Bits*>(out)[n] = elements[n] < 0 ? fill : static_cast<const Bits*>(volume)[elements[n]];
}

// Copies these elements of each volume, bit for bit, to the points from `first` of `out` (volume, point).
VW_INLINE void copy_elements(const PointParams& p, const void* volumes, const Index* elements, Index first,
                             int count, void* out) {
    const Index voxels = Index(p.size[0]) * p.size[1] * p.size[2];
    VW_NO_UNROLL
    for (Index number = 0; number < p.volumes; ++number) {
        const void* volume = static_cast<const char*>(volumes) + number * voxels * p.value_bytes;
        void* result = static_cast<char*>(out) + (number * p.count + first) * p.value_bytes;
        if (p.value_bytes == 1) copy_as<unsigned char>(p, volume, elements, count, result);
        if (p.value_bytes == 2) copy_as<unsigned short>(p, volume, elements, count, result);
        if (p.value_bytes == 4) copy_as<unsigned>(p, volume, elements, count, result);
        if (p.value_bytes == 8) copy_as<unsigned long long>(p, volume, elements, count, result);
    }
}
