// Separable interpolation, for any grid and any coordinate: where a point lies, its taps' weights, and their
// sum.
#pragma once
#include "maths.h"

// How many terms the polynomials of an interpolation have. Six taps may be a sinc, which needs them all.
template <int TAPS>
constexpr int TERMS = TAPS < 6 ? TAPS : MAX_TERMS;

// A kernel that is short of registers defines VW_FEW_REGISTERS. It then takes one axis's weights, one row of
// taps, and near a face one tap, at a time.
#ifdef VW_FEW_REGISTERS
#define VW_UNROLL_IF_ROOMY VW_NO_UNROLL
#else
#define VW_UNROLL_IF_ROOMY VW_UNROLL
#endif
#ifdef __CUDACC__
#define VW_UNROLL_ROWS VW_UNROLL_IF_ROOMY
#else
#define VW_UNROLL_ROWS VW_NO_UNROLL
#endif

// Sums are taken at this fraction of their size. Otherwise a background of -3.4e38 would overflow in part of
// a sum, and the infinity would spoil even a point that gives it no weight.
constexpr float HEADROOM = 0.25f;

// A position along one axis, as a whole voxel and a fraction from 0 to 1 past it. The two parts stay apart so
// that the fraction keeps its precision.
template <class Lanes>
struct AxisIndex {
    Lanes cell, fraction;
};

// What a point beyond the first or last voxel gets. With `repeat`, which is for images, it is interpolated as
// if the edge voxels went on, so images can be sampled half a voxel beyond them. With `hold`, which is for
// warps, it is moved onto the edge voxel.
enum class Edge { repeat, hold };

// The index in the source at which an output voxel samples, as anchor + shift. The anchor comes from the
// voxel's own index, and the shift from its displacement `d` in mm. They are kept apart because adding a
// small shift to a large anchor would lose precision.
template <class Lanes>
struct Position {
    Lanes anchor[3], shift[3];

    VW_INLINE Position(const Matrix& of_voxel, const Matrix& of_d, const Lanes (&voxel)[3],
                       const Lanes (&d)[3]) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            anchor[axis] = of_voxel.affine(axis, voxel), shift[axis] = of_d.linear(axis, d);
    }

    VW_INLINE Position(const Placement& p, const Lanes (&voxel)[3], const Lanes (&d)[3])
        : Position(p.anchor, p.shift, voxel, d) {}

    // Returns whether the position lies in [-margin, last voxel + margin) along one axis.
    VW_INLINE auto within(const Shape& shape, int axis, float margin) const {
        const Lanes along = anchor[axis] + shift[axis];
        return (along >= -margin) & (along < float(shape.n[axis] - 1) + margin);
    }

    // Returns whether the position is within the margin along all three axes.
    VW_INLINE auto inside(const Shape& shape, float margin) const {
        return within(shape, 0, margin) & within(shape, 1, margin) & within(shape, 2, margin);
    }

    // Returns the position along one axis as a cell and a fraction. A position too far out for `edge` is
    // moved back to a whole voxel: the first or the last for Edge::hold, and -1 or the last for Edge::repeat.
    VW_INLINE AxisIndex<Lanes> index(const Shape& shape, int axis, Edge edge) const {
        const Lanes whole = floor_of(anchor[axis]), rest = (anchor[axis] - whole) + shift[axis];
        const Lanes carried = floor_of(rest), cell = whole + carried;
        const float last = float(shape.n[axis] - 1), beyond = edge == Edge::hold ? 0.0f : 1.0f;
        const auto free = (cell >= -beyond) & (cell < last + beyond);
        return {clamp(cell, -beyond, last), free ? rest - carried : 0.0f};
    }
};

// Sets the weight of each tap for a point `fraction` past a voxel, or with `slope` the weight's derivative.
// Horner's rule gives both at once.
template <int TAPS, class Lanes>
VW_INLINE void weigh(const Weights& table, Lanes fraction, bool slope, Lanes (&weight)[TAPS]) {
    const auto mirrored = fraction >= 0.5f;
    const Lanes t = mirrored ? 1.0f - fraction : fraction;
    // A CPU takes the taps side by side, so that no step waits for the last. A GPU lacks the registers.
    constexpr int AT_ONCE = sizeof(Lanes) > sizeof(float) ? TAPS : 1;
    Lanes found[TAPS];
    VW_UNROLL
    for (int first = 0; first < TAPS; first += AT_ONCE) {
        Lanes value[AT_ONCE], rise[AT_ONCE] = {};
        VW_UNROLL
        for (int n = 0; n < AT_ONCE; ++n) value[n] = table.coefficient[TERMS<TAPS> - 1][first + n] - Lanes{};
        VW_UNROLL
        for (int term = TERMS<TAPS> - 2; term >= 0; --term) {
            VW_UNROLL
            for (int n = 0; n < AT_ONCE; ++n) {
                rise[n] = rise[n] * t + value[n];
                value[n] = value[n] * t + table.coefficient[term][first + n];
            }
        }
        VW_UNROLL
        for (int n = 0; n < AT_ONCE; ++n)
            found[first + n] = slope ? (mirrored ? -rise[n] : rise[n]) : value[n];
    }
    VW_UNROLL
    for (int tap = 0; tap < TAPS; ++tap) weight[tap] = mirrored ? found[TAPS - 1 - tap] : found[tap];
}

// Rotates the weights by one place, which brings the next tap's to the front. A loop that is not unrolled
// calls this and reads weight[0], since a variable index would push the weights out of a GPU's registers.
template <int TAPS>
VW_INLINE void rotate(float (&weight)[TAPS]) {
    const float first = weight[0];
    VW_UNROLL
    for (int tap = 1; tap < TAPS; ++tap) weight[tap - 1] = weight[tap];
    weight[TAPS - 1] = first;
}

// Returns whether something holds for every point that runs in step with this one. Were the 32 threads of a
// GPU's warp to choose two paths, they would all wait through both.
VW_INLINE bool all_together(bool holds) {
#ifdef __CUDACC__
    return __all_sync(__activemask(), holds);
#else
    return holds;
#endif
}

// Returns a pointer whose origin NVRTC cannot see. It then finds each tap from that in one instruction.
VW_INLINE const float* as_one_address(const float* pointer) {
#if defined(__CUDA_ARCH__) && !defined(VW_FEW_REGISTERS)
    asm("" : "+l"(pointer));
    __builtin_assume(__isGlobal(pointer));
#endif
    return pointer;
}

// Adds the weighted taps to each channel's sum, for a point whose taps all lie inside the volume. A row of
// taps is then one pointer and constant offsets. `first` is the index of the first tap, and `weight` is
// (axis, tap).
template <int TAPS, int CHANNELS>
VW_INLINE void add_interior_taps(const float* __restrict__ data, const Shape& shape, const int (&first)[3],
                                 float (&weight)[3][TAPS], float (&sum)[CHANNELS]) {
    const float* plane = data + shape.at(first[0], first[1], first[2]);
    VW_NO_UNROLL
    for (int k = 0; k < TAPS; ++k, rotate(weight[2]), plane += shape.plane()) {
        const float* row = plane;
        VW_UNROLL_ROWS
        for (int j = 0; j < TAPS; ++j, rotate(weight[1]), row = as_one_address(row + shape.n[0])) {
            VW_UNROLL
            for (int c = 0; c < CHANNELS; ++c) {
                float value = 0.0f;
                VW_UNROLL
                for (int i = 0; i < TAPS; ++i) value += weight[0][i] * (row + c * shape.voxels())[i];
                sum[c] += weight[2][0] * weight[1][0] * value;
            }
        }
    }
}

// Adds the weighted taps to each channel's sum, for any point. Taps beyond a face repeat its voxel. It does
// the same arithmetic as add_interior_taps, so that a result does not depend on which of the two was taken.
template <int TAPS, int CHANNELS>
VW_INLINE void add_clamped_taps(const float* __restrict__ data, const Shape& shape, const int (&first)[3],
                                float (&weight)[3][TAPS], float (&sum)[CHANNELS]) {
    VW_NO_UNROLL
    for (int k = 0; k < TAPS; ++k, rotate(weight[2])) {
        const int plane = clamp(first[2] + k, 0, shape.n[2] - 1);
        VW_NO_UNROLL
        for (int j = 0; j < TAPS; ++j, rotate(weight[1])) {
            const float* row = data + shape.at(0, clamp(first[1] + j, 0, shape.n[1] - 1), plane);
            float value[CHANNELS] = {};
            VW_UNROLL_IF_ROOMY  // the places along x are then clamped once, for all the rows
                for (int i = 0; i < TAPS; ++i, rotate(weight[0])) {
                const int x = clamp(first[0] + i, 0, shape.n[0] - 1);
                VW_UNROLL
                for (int c = 0; c < CHANNELS; ++c)
                    value[c] += weight[0][0] * as_one_address(row + c * shape.voxels())[x];
            }
            VW_UNROLL
            for (int c = 0; c < CHANNELS; ++c) sum[c] += weight[2][0] * weight[1][0] * value[c];
        }
    }
}

constexpr int VALUES = -1;  // passed as `slope`, it asks for values and not for slopes along an axis

// Sets `sum` to each channel's value at one point, or to its slope per voxel along axis `slope`. The result
// is 0 unless `wanted`. `data` is shaped (channel, z, y, x). A point that lies on a voxel copies it, if the
// interpolation would give that value anyway.
template <int TAPS, int CHANNELS>
VW_INLINE void interpolate(const float* __restrict__ data, const Shape& shape, const Weights& table,
                           const AxisIndex<float> (&index)[3], int slope, bool wanted,
                           float (&sum)[CHANNELS]) {
    constexpr int BEFORE = TAPS / 2 - 1;  // how many taps come before the point's cell
    const int x = int(index[0].cell), y = int(index[1].cell), z = int(index[2].cell);
    const bool on_voxel = slope == VALUES && table.interpolates &&
                          index[0].fraction + index[1].fraction + index[2].fraction == 0.0f &&
                          (x | y | z) >= 0;
    VW_UNROLL
    for (int c = 0; c < CHANNELS; ++c)
        sum[c] = wanted && on_voxel ? data[c * shape.voxels() + shape.at(x, y, z)] : 0.0f;
    if (on_voxel || !wanted) return;
    float weight[3][TAPS] = {}, fraction[3] = {index[0].fraction, index[1].fraction, index[2].fraction};
    // Each axis's weights enter at weight[2] and move down, so that no array has a variable index.
    VW_UNROLL_IF_ROOMY
    for (int axis = 0; axis < 3; ++axis, rotate(fraction)) {
        VW_UNROLL
        for (int tap = 0; tap < TAPS; ++tap) weight[0][tap] = weight[1][tap], weight[1][tap] = weight[2][tap];
        weigh(table, fraction[0], axis == slope, weight[2]);
    }
    VW_UNROLL
    for (int tap = 0; tap < TAPS; ++tap) weight[0][tap] *= HEADROOM;
    const int first[3] = {x - BEFORE, y - BEFORE, z - BEFORE};
    const bool interior = (first[0] | first[1] | first[2]) >= 0 && first[0] + TAPS <= shape.n[0] &&
                          first[1] + TAPS <= shape.n[1] && first[2] + TAPS <= shape.n[2];
    all_together(interior) ? add_interior_taps(data, shape, first, weight, sum)
                           : add_clamped_taps(data, shape, first, weight, sum);
    VW_UNROLL
    for (int c = 0; c < CHANNELS; ++c) sum[c] *= 1 / HEADROOM;
}
