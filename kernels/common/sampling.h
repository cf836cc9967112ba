// Sampling images and warps, written once for both kinds of device.
//
// Voxels is one output voxel on a GPU (cuda/voxel.h) and several on a CPU (cpu/tile.h, cpu/run.h). It has
// their `index`, flags for those that are `real`, and read(), write(), sample() and each_point().
#pragma once
#include "interpolate.h"

constexpr float ENDLESS = 1e30f;  // a margin that holds every point

constexpr float FAR_AWAY = 1e9f;  // the shift of a point that a mask leaves out

// Lambdas must name their parameters' types, since NVRTC takes a generic one for host code.
template <class Voxels>
using PositionOf = Position<typename Voxels::Lanes>;
template <class Voxels>
using FlagsOf = decltype(Voxels::real);

// A null field is zero everywhere.
template <class Voxels, class Lanes>
VW_INLINE void read_vectors(const Voxels& voxels, const float* field, const Shape& shape, Lanes (&v)[3]) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) v[c] = field ? voxels.read(field + c * shape.voxels()) : Lanes{};
}

template <class Voxels, class Lanes>
VW_INLINE void write_displacement(const Voxels& voxels, const WarpParams& p, const Lanes (&displacement)[3],
                                  const Lanes (&d)[3], float* out) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        voxels.write(out + c * p.out.shape.voxels(), p.of_displacement.linear(c, displacement) +
                                                         p.of_offset.linear(c, d) +
                                                         p.of_voxel.affine(c, voxels.index));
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

// The arrays of every kernel that resamples images. Offsets, shifts and scale may be null.
struct ImageArrays {
    const float* source;
    const float* per_volume;
    const float* offsets;  // mm
    const float* shifts;   // voxels of the source, along one of its axes
    const float* scale;
    float* out;

    VW_INLINE const VolumeParams& of(Index volume) const {
        return reinterpret_cast<const VolumeParams*>(per_volume)[volume];
    }
};

template <class Voxels>
VW_INLINE PositionOf<Voxels> position_in_source(const Voxels& voxels, const ImageParams& p,
                                                const ImageArrays& arrays, Index volume) {
    typedef typename Voxels::Lanes Lanes;
    Lanes d[3];
    read_vectors(voxels, arrays.offsets, p.out.shape, d);
    Position at(arrays.of(volume).placement, voxels.index, d);
    if (arrays.shifts) {
        const Lanes shift = voxels.read(arrays.shifts);
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) at.shift[axis] += axis == p.shift_axis ? shift : Lanes{};
    }
    return at;
}

template <class Voxels, class Flags, class Lanes>
VW_INLINE void write_image(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                           Index volume, Flags inside, Lanes value) {
    const VolumeParams& own = arrays.of(volume);
    value = clamp(value, own.lowest, own.highest) * own.gain;
    if (arrays.scale) value *= voxels.read(arrays.scale);
    voxels.write(arrays.out + volume * p.out.shape.voxels(), inside ? value : p.fill);
}

// What the kernels that resample one volume share. sample(volume, position, inside) gives the values.
template <class Voxels, class Sample>
VW_INLINE void resample_at(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                           Index volume, Sample sample) {
    const PositionOf<Voxels> at = position_in_source(voxels, p, arrays, volume);
    const auto inside = voxels.real & at.inside(p.source, p.margin);
    write_image(voxels, p, arrays, volume, inside,
                sample(arrays.source + volume * p.source.voxels(), at, inside));
}

template <int TAPS, class Voxels>
VW_INLINE void sample_image_at(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                               Index volume) {
    resample_at(voxels, p, arrays, volume,
                [&](const float* source, const PositionOf<Voxels>& at, FlagsOf<Voxels> inside) VW_LAMBDA {
                    typename Voxels::Lanes value[1];
                    voxels.template sample<TAPS>(source, p.source, p.weights, at, Edge::repeat, inside,
                                                 value);
                    return value[0];
                });
}

template <int TAPS, class Voxels>
VW_INLINE void sample_warp_at(const Voxels& voxels, const WarpParams& p, const float* field,
                              const float* offsets, float* out) {
    typename Voxels::Lanes d[3], displacement[3];
    read_vectors(voxels, offsets, p.out.shape, d);
    const Position at(p.placement, voxels.index, d);
    const auto wanted = p.margin < ENDLESS ? voxels.real & at.inside(p.field, p.margin) : voxels.real;
    voxels.template sample<TAPS>(field, p.field, p.weights, at, Edge::hold, wanted, displacement);
    write_displacement(voxels, p, displacement, d, out);
}

// One step of q += (a - q(q)) / 2 towards the root q of a.
template <int TAPS, class Voxels, class Lanes>
VW_INLINE void refine_root_at(const Voxels& voxels, const WarpParams& p, const float* root,
                              const float* square, float* out, Tally<Lanes>& tally) {
    Lanes q[3], moved[3], error[3];
    read_vectors(voxels, root, p.field, q);
    read_vectors(voxels, square, p.field, error);
    const Position at(p.placement, voxels.index, q);
    voxels.template sample<TAPS>(root, p.field, p.weights, at, Edge::hold, voxels.real, moved);
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        error[c] -= q[c] + moved[c];
        voxels.write(out + c * p.field.voxels(), q[c] + 0.5f * error[c]);
    }
    tally.add(voxels.real, length(error), p.tolerance);
}
