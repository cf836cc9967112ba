// Per-voxel diffusion and smoothness. Lanes is float on a GPU and a run of voxels along x on a
// CPU; load(pointer) reads one. Masks are 0 or 1, and multiply instead of branching.
#pragma once
#include "maths.h"

template <class Lanes>
VW_INLINE Lanes load(const float* from);

template <>
VW_INLINE float load<float>(const float* from) {
    return *from;
}

VW_INLINE bool is_interior(const Shape& box, int y, int z) {
    return y > 0 && y < box.n[1] - 1 && z > 0 && z < box.n[2] - 1;
}

// conductance[axis] joins each voxel to the next one along that axis.
template <class Lanes>
VW_INLINE Lanes diffused(const Shape& box, const float* u, const float* conductance) {
    const Index stride[3] = {1, box.n[0], box.plane()};
    const Lanes here = load<Lanes>(u);
    Lanes inflow = {};
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        const float* link = conductance + axis * box.voxels();
        inflow += load<Lanes>(link) * (load<Lanes>(u + stride[axis]) - here) +
                  load<Lanes>(link - stride[axis]) * (load<Lanes>(u - stride[axis]) - here);
    }
    return here + inflow;
}

// Sums over a set of voxels. Values are summed about a nearby level, never about zero, since
// float32 would lose a small variance under a large mean.
constexpr int COUNT = 0, LEVEL = 1, SPREAD = 2;  // then three for each axis
constexpr int PAIRS = 3, STEPS = 6, STEP_SQUARES = 9, MOMENTS = 12;

template <class Lanes>
struct Moments {
    Lanes sum[MOMENTS];

    VW_INLINE void add_differences(const Shape& box, const float* u, const float* mask) {
        const Index stride[3] = {1, box.n[0], box.plane()};
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const Lanes pair = load<Lanes>(mask) * load<Lanes>(mask + stride[axis]);
            const Lanes step = pair * (load<Lanes>(u + stride[axis]) - load<Lanes>(u));
            sum[PAIRS + axis] += pair, sum[STEPS + axis] += step, sum[STEP_SQUARES + axis] += step * step;
        }
    }

    // LEVEL and SPREAD sum the values and their squares about `origin`.
    VW_INLINE void add_about(float origin, const Shape& box, const float* u, const float* mask) {
        const Lanes value = load<Lanes>(mask) * (load<Lanes>(u) - origin);
        sum[COUNT] += load<Lanes>(mask), sum[LEVEL] += value, sum[SPREAD] += value * value;
        add_differences(box, u, mask);
    }

    // Welford's update: LEVEL is the mean and SPREAD the squares about it.
    VW_INLINE void add_centred(const Shape& box, const float* u, const float* mask) {
        const Lanes inside = load<Lanes>(mask), value = load<Lanes>(u), gap = inside * (value - sum[LEVEL]);
        sum[LEVEL] += gap / (sum[COUNT] + 1.0f);
        sum[COUNT] += inside;
        sum[SPREAD] += gap * (value - sum[LEVEL]);
        add_differences(box, u, mask);
    }

    // Adds moments made by add_centred, stored `stride` apart, to sums about `origin`.
    VW_INLINE void merge_about(Lanes origin, const float* part, Index stride) {
        const Lanes count = load<Lanes>(part + COUNT * stride),
                    gap = load<Lanes>(part + LEVEL * stride) - origin;
        sum[COUNT] += count;
        sum[LEVEL] += count * gap;
        sum[SPREAD] += count * gap * gap + load<Lanes>(part + SPREAD * stride);
        VW_UNROLL
        for (int m = PAIRS; m < MOMENTS; ++m) sum[m] += load<Lanes>(part + m * stride);
    }
};

// A neighbourhood is a set of columns along z. This extends one column from half-height
// `height` - 1 to `height`, so every height costs two more voxels and none is subtracted.
template <class Lanes>
VW_INLINE void grow_column(Moments<Lanes>& column, const Shape& box, const float* volume, const float* mask,
                           int x, int y, int z, int height) {
    VW_NO_UNROLL
    for (int end = z - height; end <= z + height; end += height ? 2 * height : 1) {
        if (is_interior(box, y, end))
            column.add_centred(box, volume + box.at(x, y, end), mask + box.at(x, y, end));
    }
}

// The classic FWHM in voxels from sums about any level, or 0 where there is no estimate.
VW_INLINE float classic_width(float count, float level, float spread, float pairs, float steps,
                              float step_squares) {
    const float variance = (spread - level * level / count) / (count - 1.0f);
    const float step_variance = (step_squares - steps * steps / pairs) / (pairs - 1.0f);
    const float loss = 0.5f * step_variance / variance, correlation = 1.0f - loss;
    const bool valid = (count >= 6.0f) & (pairs >= 6.0f) & (variance > 0.0f) & (loss > 0.0f) & (loss < 1.0f);
    const float decay = loss < 1e-3f ? loss + 0.5f * loss * loss : -logarithm(correlation);
    return valid ? 1.17741f / sqrtf(decay) : 0.0f;
}
