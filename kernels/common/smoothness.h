// Per-voxel diffusion and smoothness. Masks are 0 or 1, and multiply instead of branching.
#pragma once
#include "maths.h"

VW_INLINE bool is_interior(const Shape& box, int y, int z) {
    return y > 0 && y < box.n[1] - 1 && z > 0 && z < box.n[2] - 1;
}

// A voxel's value, and those of the next voxels along x, y and z.
template <class Lanes>
struct Corner {
    Lanes here, next[3];

    static VW_INLINE Corner at(const Shape& box, const float* u) {
        return {load<Lanes>(u),
                {load<Lanes>(u + 1), load<Lanes>(u + box.n[0]), load<Lanes>(u + box.plane())}};
    }
};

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

// Sums over a set of voxels, and over their steps to the next along each axis. Values are summed
// about a nearby level, never about zero: float32 would lose a small variance under a large mean.
template <class Lanes, class Count = Lanes>
struct Moments {
    Count count, pairs[3];
    Lanes level, spread, steps[3], step_squares[3];

    // `level` and `spread` sum the values and their squares about `origin`.
    VW_INLINE void add_about(float origin, const Corner<Lanes>& u, const Corner<Count>& mask) {
        const Lanes value = mask.here * (u.here - origin);
        count += mask.here, level += value, spread += value * value;
        add_steps(u, mask);
    }

    // Welford's update: `level` is the mean, and `spread` sums the squares about it.
    VW_INLINE void add_centred(const Corner<Lanes>& u, const Corner<Count>& mask) {
        const Lanes gap = mask.here * (u.here - level);
        level += gap * (1.0f / (count + 1.0f));
        count += mask.here, spread += gap * (u.here - level);
        add_steps(u, mask);
    }

    VW_INLINE void add_steps(const Corner<Lanes>& u, const Corner<Count>& mask) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const Count pair = mask.here * mask.next[axis];
            const Lanes step = pair * (u.next[axis] - u.here);
            pairs[axis] += pair, steps[axis] += step, step_squares[axis] += step * step;
        }
    }

    // Adds a part made by add_centred to sums about `origin`. The caller adds the counts.
    VW_INLINE void merge_about(Lanes origin, const Moments& part) {
        const Lanes gap = part.level - origin, total_gap = part.count * gap;
        level += total_gap, spread += total_gap * gap + part.spread;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            steps[axis] += part.steps[axis], step_squares[axis] += part.step_squares[axis];
    }

    // The classic FWHM in voxels, or 0 where there is no estimate.
    VW_INLINE Lanes width(int axis) const {
        if (count < 6.0f || pairs[axis] < 6.0f) return Lanes{};
        const Lanes squares = spread - level * level * (1.0f / count);
        const Lanes rises = step_squares[axis] - steps[axis] * steps[axis] * (1.0f / pairs[axis]);
        const Lanes loss = 0.5f * (count - 1.0f) / (pairs[axis] - 1.0f) * rises * (1.0f / squares);
        const Lanes decay = loss < 1e-3f ? loss + 0.5f * loss * loss : -logarithm(1.0f - loss);
        return ((squares > 0.0f) & (loss > 0.0f) & (loss < 1.0f)) ? 1.17741f * inverse_root(decay) : 0.0f;
    }

    // Member number m, where Count is Lanes.
    VW_INLINE Lanes& operator[](int m) {
        if (m < 4) return m ? pairs[m - 1] : count;
        return m < 6 ? (m == 4 ? level : spread) : m < 9 ? steps[m - 6] : step_squares[m - 9];
    }
};

constexpr int MOMENTS = 12;

// The part of its axis's rate that a voxel gets. `totals` are local_smoothness's; null stands for rough.
template <class Lanes>
VW_INLINE Lanes rate_fraction(const RateParams& p, int axis, const float* totals, Index voxel) {
    if (!totals) return 1.0f - Lanes{};
    const AxisRate& a = p.axis[axis];
    const Lanes count = load<Lanes>(totals + (3 + axis) * p.box.voxels() + voxel);
    const Lanes width =
        load<Lanes>(totals + axis * p.box.voxels() + voxel) / (count > 1.0f ? count : 1.0f) * a.spacing;
    const Lanes ramp = clamp((a.end - width) / (a.end - a.start), 0.0f, 1.0f);
    return ((width > 0.0f) & (width < a.limit)) ? a.floor + (1.0f - a.floor) * ramp : 0.0f;
}

// Between neighbours inside the mask the conductance is the sum of their rates. Returns 1 where the voxel
// itself still diffuses along some axis.
template <class Lanes>
VW_INLINE Lanes conductance_at(const RateParams& p, const float* mask, const float* totals, Index voxel,
                               Lanes (&conductance)[3]) {
    const Index stride[3] = {1, p.box.n[0], p.box.plane()};
    const Corner<Lanes> inside = Corner<Lanes>::at(p.box, mask + voxel);
    Lanes own_rates = {};
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
        const Lanes own = rate_fraction<Lanes>(p, axis, totals, voxel);
        conductance[axis] = p.axis[axis].rate * inside.here * inside.next[axis] *
                            (own + rate_fraction<Lanes>(p, axis, totals, voxel + stride[axis]));
        own_rates += p.axis[axis].rate * own;
    }
    return own_rates > 0.0f ? inside.here : 0.0f;
}
