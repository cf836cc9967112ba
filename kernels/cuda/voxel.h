// The GPU's kind of Voxels for common/sampling.h, and the entry point that the image kernels share.
#pragma once
#include "../common/interpolate.h"
#include "launch.h"

// The one output voxel that a thread works on.
struct Voxel {
    typedef float Lanes;

    const int real = 1;
    const float index[3];  // x, y and z in the whole grid, of which the output may be a slab
    const Index element;   // its position in one volume of the output

    VW_INLINE Voxel(const Output& out, int x, int y, int z)
        : index{float(x), float(y), float(z + out.first_plane)}, element(out.shape.at(x, y, z)) {}

    VW_INLINE float read(const float* volume) const { return volume[element]; }
    VW_INLINE void write(float* volume, float value) const { volume[element] = value; }

    // Sets `values` to each channel at a position, or to its slope along axis `slope`. They are 0 unless
    // `wanted`.
    template <int TAPS, int CHANNELS>
    static VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                                 const Position<float>& at, Edge edge, bool wanted, float (&values)[CHANNELS],
                                 int slope = VALUES) {
        const AxisIndex<float> index[3] = {at.index(shape, 0, edge), at.index(shape, 1, edge),
                                           at.index(shape, 2, edge)};
        interpolate<TAPS>(data, shape, table, index, slope, wanted, values);
    }

    // Returns function(the position's indices along x, y and z), or 0 unless `wanted`.
    template <class Function>
    static VW_INLINE float each_point(const Shape& shape, const Position<float>& at, bool wanted,
                                      Function function) {
        const AxisIndex<float> point[3] = {at.index(shape, 0, Edge::repeat), at.index(shape, 1, Edge::repeat),
                                           at.index(shape, 2, Edge::repeat)};
        return wanted ? function(point) : 0.0f;
    }

    // Sets along[axis][component] to a field's derivatives at a position, in mm per voxel.
    template <int TAPS>
    static VW_INLINE void slopes(const float* field, const Shape& shape, const Weights& table,
                                 const Position<float>& at, bool wanted, float (&along)[3][3]) {
        VW_NO_UNROLL  // unrolled, it would hold three sets of weights in registers
        for (int axis = 0; axis < 3; ++axis) {
            VW_UNROLL
            for (int c = 0; c < 3; ++c) along[0][c] = along[1][c], along[1][c] = along[2][c];
            sample<TAPS>(field, shape, table, at, Edge::hold, wanted, along[2], axis);
        }
    }
};

// Defines an entry point that resamples images, with one thread for each output voxel of each volume. `kind`
// is VW_KERNEL or VW_LARGE_KERNEL, and `body` is a function of common/ such as sample_image_at.
#define VW_IMAGE_KERNEL(kind, name, body)                                                                  \
    kind name(const ImageParams p, const float* __restrict__ source, const float* __restrict__ per_volume, \
              const float* __restrict__ offsets, const float* __restrict__ shifts,                         \
              const float* __restrict__ scale, float* __restrict__ out, unsigned first_block) {            \
        const Shape& shape = p.out.shape;                                                                  \
        const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);                                 \
        if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;                                                \
        const Voxel voxel(p.out, t.x, int(t.y), int(t.z % shape.n[2]));                                    \
        body(voxel, p, ImageArrays{source, per_volume, offsets, shifts, scale, out}, t.z / shape.n[2]);    \
    }
