// The GPU's Place: one output voxel.
#pragma once
#include "../common/interpolate.h"
#include "launch.h"

struct Voxel {
    typedef float Lanes;

    const int real = 1;
    const float voxel[3];
    const Index index;

    VW_INLINE Voxel(const Shape& shape, int x, int y, int z)
        : voxel{float(x), float(y), float(z)}, index(shape.at(x, y, z)) {}

    VW_INLINE float read(const float* volume) const { return volume[index]; }
    VW_INLINE void write(float* volume, float value) const { volume[index] = value; }

    template <int TAPS, int CHANNELS>
    static VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                                 const Position<float>& at, Edge edge, bool wanted, float (&values)[CHANNELS],
                                 int slope = VALUES) {
        const Spot<float> spot[3] = {at.spot(shape, 0, edge), at.spot(shape, 1, edge),
                                     at.spot(shape, 2, edge)};
        interpolate<TAPS>(data, shape, table, spot, slope, wanted, values);
    }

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
