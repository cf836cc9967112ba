// Resampling of label images by a trilinear vote.
#pragma once
#include "sampling.h"

// Returns the label with the largest sum of trilinear weights among a point's eight neighbours. A tie goes to
// the lowest label. The cost does not depend on how many labels the image has.
VW_INLINE float trilinear_vote(const float* __restrict__ labels, const Shape& shape,
                               const AxisIndex<float> (&at)[3]) {
    int ends[3][2];
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        const int cell = int(at[axis].cell);
        ends[axis][0] = cell < 0 ? 0 : cell, ends[axis][1] = cell + 1 < shape.n[axis] ? cell + 1 : cell;
    }
    // Bits 0, 1 and 2 of a neighbour's number choose its end along x, y and z.
    float label[8], weight[8];
    bool alike = true;
    VW_UNROLL
    for (int n = 0; n < 8; ++n) {
        label[n] = labels[shape.at(ends[0][n & 1], ends[1][n >> 1 & 1], ends[2][n >> 2])];
        alike &= label[n] == label[0];
    }
    if (alike) return label[0];
    VW_UNROLL
    for (int n = 0; n < 8; ++n) {
        weight[n] = 1.0f;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            weight[n] *= n >> axis & 1 ? at[axis].fraction : 1.0f - at[axis].fraction;
    }
    float winner = label[0], most = 0.0f;
    VW_UNROLL
    for (int n = 0; n < 8; ++n) {
        float votes = 0.0f;
        VW_UNROLL
        for (int m = 0; m < 8; ++m) votes += label[m] == label[n] ? weight[m] : 0.0f;
        if (votes > most || (votes == most && label[n] < winner)) winner = label[n], most = votes;
    }
    return winner;
}

// Resamples one volume of labels at these voxels.
template <class Voxels>
VW_INLINE void vote_labels_at(const Voxels& voxels, const ImageParams& p, const ImageArrays& arrays,
                              Index volume) {
    resample_at(voxels, p, arrays, volume,
                [&](const float* source, const PositionOf<Voxels>& at, FlagsOf<Voxels> inside) {
                    return voxels.each_point(p.source, at, inside, [&](const AxisIndex<float>(&point)[3]) {
                        return trilinear_vote(source, p.source, point);
                    });
                });
}
