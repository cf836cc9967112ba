// The sampling of images and warps, written once for both kinds of device.
//
// Each function takes `voxels`: one output voxel on a GPU (cuda/voxel.h), and one in each lane on a CPU
// (cpu/tile.h, cpu/run.h). Its type provides:
//
//   index         the x, y and z of each voxel
//   real          which lanes hold a voxel of the output, and do not hang over its end
//   read(volume)  the values at these voxels of an array on the output's grid; write() stores them
//   sample()      each channel of a source, interpolated at a position for each voxel
//   slopes()      a field's derivatives there, as (axis, component), for the inverse
//   each_point()  the results of a function that takes one point at a time
#pragma once
#include "interpolate.h"

constexpr float ENDLESS = 1e30f;  // a margin so wide that every point lies inside it

constexpr float FAR_AWAY = 1e9f;  // the shift, in voxels, that marks a point which a mask leaves out

// The types of a position and of flags for some Voxels. Lambdas must name their parameters' types, since
// NVRTC takes a generic lambda for host code.
template <class Voxels>
using PositionOf = Position<typename Voxels::Lanes>;
template <class Voxels>
using FlagsOf = decltype(Voxels::real);

// Sets `v` to a field's three components at these voxels. A null field is zero everywhere.
template <class Voxels, class Lanes>
VW_INLINE void read_vectors(const Voxels& voxels, const float* field, const Shape& shape, Lanes (&v)[3]) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) v[c] = field ? voxels.read(field + c * shape.voxels()) : Lanes{};
}

// Writes a warp kernel's result at these voxels, as WarpParams defines it. `displacement` is what the kernel
// found, and `d` is the voxels' own offset.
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

// A summary of the residuals, in mm, of one strip: their sum of squares, the largest, and how many are
// misses.
template <class Lanes>
struct Tally {
    Lanes squares, worst, misses;

    // Adds the residuals of the `real` lanes. Any above `limit` is a miss, and one that is NaN or huge
    // counts as 1e9.
    template <class Flags, class Limit>
    VW_INLINE void add(Flags real, Lanes residual, Limit limit) {
        residual = real ? (residual < 1e9f ? residual : 1e9f) : 0.0f;
        squares += residual * residual;
        worst = residual > worst ? residual : worst;
        misses = residual > limit ? misses + 1.0f : misses;
    }
};

// The arrays of every kernel that resamples images. `offsets`, `shifts` and `scale` lie on the output's grid,
// and may be null.
struct ImageArrays {
    const float* source;      // (volume, z, y, x)
    const float* per_volume;  // a VolumeParams for each volume
    const float* offsets;     // (3, z, y, x): each output voxel's displacement, in mm
    const float* shifts;      // (1, z, y, x): voxels of the source, added along its `shift_axis`
    const float* scale;       // (1, z, y, x): multiplies the results
    float* out;               // (volume, z, y, x)

    // Returns one volume's own parameters.
    VW_INLINE const VolumeParams& of(Index volume) const {
        return reinterpret_cast<const VolumeParams*>(per_volume)[volume];
    }
};

// Returns where these voxels sample one volume of the source, after their offsets and shifts.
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

// Clips and scales the sampled values, and writes them to one volume of the output. Voxels that are not
// `inside` the source get the fill value.
template <class Voxels, class Flags, class Lanes>
VW_INLINE void write_image(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                           Index volume, Flags inside, Lanes value) {
    const VolumeParams& own = arrays.of(volume);
    if (p.clips) value = clamp(value, own.lowest, own.highest);
    value *= own.gain;
    if (arrays.scale) value *= voxels.read(arrays.scale);
    voxels.write(arrays.out + volume * p.out.shape.voxels(), inside ? value : p.fill);
}

// Resamples one volume at these voxels: finds their positions, samples there, and writes the results. The
// caller's sample(the volume's data, position, inside) returns the values.
template <class Voxels, class Sample>
VW_INLINE void resample_at(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                           Index volume, Sample sample) {
    const PositionOf<Voxels> at = position_in_source(voxels, p, arrays, volume);
    const auto inside = voxels.real & at.inside(p.source, p.margin);
    write_image(voxels, p, arrays, volume, inside,
                sample(arrays.source + volume * p.source.voxels(), at, inside));
}

// Resamples one volume at these voxels, with the interpolation in `p.weights`.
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

// Samples a warp at these voxels' points, and writes the result. Beyond `p.margin` the warp's displacement is
// zero. `offsets` may be null.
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

// Takes one step towards the square root of a warp at these voxels, and tallies the error before the step.
// The root q, applied twice, should give `square`. So the error is square - (q + q(x + q)), and q gains half
// of it.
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
