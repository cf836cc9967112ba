// The functionals of a warp's Jacobian at one voxel, such as its determinant and its shear.
#pragma once
#include "maths.h"

constexpr float SMALLEST_VOLUME = 1e-6f;  // stands for the determinant where a warp folds

// The voxels that a stencil reads along one axis. `own` is the voxel being measured, and `here` is where the
// stencil is based, which differs only for the inward stencil on the last face. `low` and `high` are the
// neighbours, held inside the volume, and `scale` is one over the distance between them.
struct Span {
    int own, low, here, high;
    float scale;
    bool is_last;

    // Makes the span of a voxel that is known to lie away from the faces.
    VW_INLINE explicit Span(int index)
        : own(index), low(index - 1), here(index), high(index + 1), scale(0.5f), is_last(false) {}

    // Makes the span of any voxel of an axis with `size` voxels.
    VW_INLINE Span(int index, int size, int stencil)
        : own(index),
          low(index > 0 ? index - 1 : 0),
          here(stencil == INWARD_STENCIL && index + 1 == size ? low : index),
          high(index + 1 < size ? index + 1 : index),
          scale(high - low == 2 ? 0.5f : 1.0f),
          is_last((high == index) & (index > 0)) {}
};

// The results at one voxel: each functional, in the order of FUNCTIONALS, and 1 if the warp folds there or
// else 0.
struct Functionals {
    float value[FUNCTIONALS];
    float folded;
};

// Sets slope[component][axis] to a field's central differences at one voxel, in mm per voxel.
VW_INLINE void central_slopes(const float* __restrict__ field, const Shape& s, Span x, Span y, Span z,
                              float (&slope)[3][3]) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        const float* d = field + c * s.voxels();
        slope[c][0] = x.scale * (d[s.at(x.high, y.here, z.here)] - d[s.at(x.low, y.here, z.here)]);
        slope[c][1] = y.scale * (d[s.at(x.here, y.high, z.here)] - d[s.at(x.here, y.low, z.here)]);
        slope[c][2] = z.scale * (d[s.at(x.here, y.here, z.high)] - d[s.at(x.here, y.here, z.low)]);
    }
}

// Sets each to the mean of the differences along two opposite edges of the cell from `here` to `high`, as in
// AFNI.
VW_INLINE void cell_slopes(const float* __restrict__ field, const Shape& s, Span x, Span y, Span z,
                           float (&slope)[3][3]) {
    VW_UNROLL
    for (int c = 0; c < 3; ++c) {
        const float* d = field + c * s.voxels();
        const float first = d[s.at(x.here, y.here, z.here)], last = d[s.at(x.high, y.high, z.high)];
        slope[c][0] =
            0.5f * ((d[s.at(x.high, y.here, z.here)] - first) + (last - d[s.at(x.here, y.high, z.high)]));
        slope[c][1] =
            0.5f * ((d[s.at(x.here, y.high, z.here)] - first) + (last - d[s.at(x.high, y.here, z.high)]));
        slope[c][2] =
            0.5f * ((d[s.at(x.here, y.here, z.high)] - first) + (last - d[s.at(x.high, y.high, z.here)]));
    }
}

// Returns the functionals at one voxel of a field, which is shaped (3, z, y, x) and in mm.
template <bool CENTRAL>
VW_INLINE Functionals functionals(const JacobianParams& p, const float* __restrict__ field, Span x, Span y,
                                  Span z) {
    const Shape& s = p.field;
    float slope[3][3], j[3][3];
    CENTRAL ? central_slopes(field, s, x, y, z, slope) : cell_slopes(field, s, x, y, z, slope);
    jacobian_matrix(slope, p.to_voxel, j);
    const float det = determinant(j), root = inverse_cube_root(clamp(fabsf(det), SMALLEST_VOLUME, 1e30f));
    float squares = 0.0f;
    VW_UNROLL
    for (int row = 0; row < 3; ++row)
        squares += j[row][0] * j[row][0] + j[row][1] * j[row][1] + j[row][2] * j[row][2];
    const float xy = j[0][1] - j[1][0], xz = j[0][2] - j[2][0], yz = j[1][2] - j[2][1];
    // On the last faces AFNI's stencil has no cell to measure, and a turned warp would seem to fold.
    const bool on_face = !CENTRAL && (int(x.is_last) | y.is_last | z.is_last);
    // Shear and vorticity are divided by |det|^(2/3), so that a change of scale does not alter them.
    return {{det - 1.0f, clamp(squares * root * root - 3.0f, 0.0f, 1e30f),
             (xy * xy + xz * xz + yz * yz) * root * root, logarithm(clamp(det, SMALLEST_VOLUME, 1e30f)), det,
             fabsf(det)},
            ((det > 0.0f) | on_face) ? 0.0f : 1.0f};
}
