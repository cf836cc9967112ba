// Sampling images and warps, written once for both kinds of device.
//
// A Place is one output voxel on a GPU (cuda/voxel.h) and a tile of them on a CPU (cpu/tile.h).
// It has their indices `voxel`, flags for those that are `real`, and read(), write() and sample().
#pragma once
#include "interpolate.h"

// A null field is zero everywhere.
template <class Place, class Lanes>
VW_INLINE void read_vectors(const Place& place, const float* field, const Shape& shape, Lanes (&v)[3]) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) v[c] = field ? place.read(field + c * shape.voxels()) : Lanes{};
}

template <class Place, class Lanes>
VW_INLINE void write_mixed(const Place& place, const WarpParams& p, const Lanes (&move)[3],
                           const Lanes (&d)[3], float* out) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        place.write(out + c * p.out.shape.voxels(),
                    p.gain.linear(c, move) + p.carry.linear(c, d) + p.base.affine(c, place.voxel));
    }
}

// Residuals in mm, gathered over one strip.
template <class Lanes>
struct Tally {
    Lanes squares, worst, misses;

    template <class Flags, class Limit>
    VW_INLINE void add(Flags real, Lanes residual, Limit limit) {
        residual = real ? (residual < 1e9f ? residual : 1e9f) : 0.0f;
        squares += residual * residual;
        worst = residual > worst ? residual : worst;
        misses = residual > limit ? misses + 1.0f : misses;
    }
};

template <int TAPS, class Place>
VW_INLINE void sample_image_at(const Place& place, const ImageParams& p, Index volume, const float* source,
                               const float* frames, const float* offsets, float* out) {
    const Frame& frame = reinterpret_cast<const Frame*>(frames)[volume];
    typename Place::Lanes d[3], value[1];
    read_vectors(place, offsets, p.out.shape, d);
    const Position at(frame.placement, place.voxel, d);
    const auto inside = place.real & at.inside(p.source);
    place.template sample<TAPS>(source + volume * p.source.voxels(), p.source, p.weights, at, Edge::repeat,
                                inside, value);
    place.write(out + volume * p.out.shape.voxels(),
                inside ? clamp(value[0], frame.lowest, frame.highest) : 0.0f);
}

template <int TAPS, class Place>
VW_INLINE void sample_warp_at(const Place& place, const WarpParams& p, const float* field,
                              const float* offsets, float* out) {
    typename Place::Lanes d[3], move[3];
    read_vectors(place, offsets, p.out.shape, d);
    const Position at(p.placement, place.voxel, d);
    const auto wanted = p.vanishes ? place.real & at.inside(p.field) : place.real;
    place.template sample<TAPS>(field, p.field, p.weights, at, Edge::hold, wanted, move);
    write_mixed(place, p, move, d, out);
}

// One step of q += (a - q(q)) / 2 towards the root q of a.
template <int TAPS, class Place, class Lanes>
VW_INLINE void refine_root_at(const Place& place, const WarpParams& p, const float* root, const float* square,
                              float* out, Tally<Lanes>& tally) {
    Lanes q[3], moved[3], error[3];
    read_vectors(place, root, p.field, q);
    read_vectors(place, square, p.field, error);
    const Position at(p.placement, place.voxel, q);
    place.template sample<TAPS>(root, p.field, p.weights, at, Edge::hold, place.real, moved);
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        error[c] -= q[c] + moved[c];
        place.write(out + c * p.field.voxels(), q[c] + 0.5f * error[c]);
    }
    tally.add(place.real, length(error), p.tolerance);
}
