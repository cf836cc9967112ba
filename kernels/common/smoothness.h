// Diffusion and the estimation of smoothness at one voxel of a padded box (see BoxParams).
//
// Masks are 0 or 1, so the code multiplies by them instead of branching. `u` stands for the image's values.
#pragma once
#include "maths.h"

// Returns whether a row lies inside the box's padding, so that the mask may touch it.
VW_INLINE bool is_interior(const Shape& box, int y, int z) {
    return y > 0 && y < box.n[1] - 1 && z > 0 && z < box.n[2] - 1;
}

// A voxel's value, and those of the next voxels along x, y and z.
template <class Lanes>
struct Corner {
    Lanes here, next[3];

    // Loads the corner of the voxel that `u` points to.
    static VW_INLINE Corner at(const Shape& box, const float* u) {
        return {load<Lanes>(u),
                {load<Lanes>(u + 1), load<Lanes>(u + box.n[0]), load<Lanes>(u + box.plane())}};
    }
};

// Returns a voxel's value after one Euler step of diffusion. `u` and `conductance` both point to that voxel.
// The conductances are shaped (axis, z, y, x), and each joins a voxel to the next one along its axis.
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

// The sums from which the smoothness of a set of voxels is estimated.
//
//   count                how many voxels lie in the mask
//   level, spread        the sum of their values, and of their squares; but see add_centred
//   pairs                how many of them have their next neighbour in the mask too, along each axis
//   steps, step_squares  the sum of the differences across those pairs, and of their squares
//
// Values are summed about a nearby level, never about zero: float32 would lose a small variance under a large
// mean.
template <class Lanes, class Count = Lanes>
struct Moments {
    Count count, pairs[3];
    Lanes level, spread, steps[3], step_squares[3];

    // Adds a voxel, with its value taken about `origin`.
    VW_INLINE void add_about(float origin, const Corner<Lanes>& u, const Corner<Count>& mask) {
        const Lanes value = mask.here * (u.here - origin);
        count += mask.here, level += value, spread += value * value;
        add_steps(u, mask);
    }

    // Adds a voxel by Welford's update. Here `level` is the running mean, and `spread` sums the squares about
    // it.
    VW_INLINE void add_centred(const Corner<Lanes>& u, const Corner<Count>& mask) {
        const Lanes gap = mask.here * (u.here - level);
        level += gap * (1.0f / (count + 1.0f));
        count += mask.here, spread += gap * (u.here - level);
        add_steps(u, mask);
    }

    // Adds the differences from a voxel to its next neighbours, where both lie in the mask.
    VW_INLINE void add_steps(const Corner<Lanes>& u, const Corner<Count>& mask) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const Count pair = mask.here * mask.next[axis];
            const Lanes step = pair * (u.next[axis] - u.here);
            pairs[axis] += pair, steps[axis] += step, step_squares[axis] += step * step;
        }
    }

    // Adds a part that add_centred made to these sums, which are about `origin`. The caller adds the counts.
    VW_INLINE void merge_about(Lanes origin, const Moments& part) {
        const Lanes gap = part.level - origin, total_gap = part.count * gap;
        level += total_gap, spread += total_gap * gap + part.spread;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            steps[axis] += part.steps[axis], step_squares[axis] += part.step_squares[axis];
    }

    // Returns the classic FWHM along one axis, in voxels, or 0 where there is no estimate. The sums must be
    // about an origin, and not centred.
    //
    // `loss` is one minus the correlation of neighbours: the variance of their differences over twice that of
    // the values. For a Gaussian, the FWHM is sqrt(2 ln 2 / -ln(1 - loss)).
    VW_INLINE Lanes width(int axis) const {
        if (count < 6.0f || pairs[axis] < 6.0f) return Lanes{};
        const Lanes squares = spread - level * level * (1.0f / count);
        const Lanes rises = step_squares[axis] - steps[axis] * steps[axis] * (1.0f / pairs[axis]);
        const Lanes loss = 0.5f * (count - 1.0f) / (pairs[axis] - 1.0f) * rises * (1.0f / squares);
        const Lanes decay = loss < 1e-3f ? loss + 0.5f * loss * loss : -logarithm(1.0f - loss);
        return ((squares > 0.0f) & (loss > 0.0f) & (loss < 1.0f)) ? 1.17741f * inverse_root(decay) : 0.0f;
    }

    // Returns sum number `m`, in the order of declaration. Count and Lanes must be the same type.
    VW_INLINE Lanes& operator[](int m) {
        if (m < 4) return m ? pairs[m - 1] : count;
        return m < 6 ? (m == 4 ? level : spread) : m < 9 ? steps[m - 6] : step_squares[m - 9];
    }
};

constexpr int MOMENTS = 12;  // how many sums a Moments holds

// Returns the share of one axis's rate, from 0 to 1, that a voxel gets for its local smoothness. `totals` are
// local_smoothness's: three volumes of summed widths, and three of their counts. If they are null, every
// voxel is taken to be rough, and gets the full rate.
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

// Sets the conductance from a voxel to the next along each axis. That is the sum of their two rates if both
// lie in the mask, and otherwise 0. Returns 1 if the voxel itself still diffuses along some axis, or else 0.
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
