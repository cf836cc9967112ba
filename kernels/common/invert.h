// The inverse of a warp, found at each point by itself with damped Newton steps.
#pragma once
#include "sampling.h"

constexpr int ROUGH_ROUNDS = 4;       // the first rounds share one trilinear Jacobian, which costs little
constexpr float MISS_FACTOR = 10.0f;  // a residual over this many times its limit counts as a miss

// Guesses the solution at the next row of a strip, by extrapolating along y from the rows before it. It holds
// the last solution and its backward differences, as (order, component). `known` counts the rows that were
// solved without a miss in between, and only that many orders are used.
template <class Lanes>
struct Predictor {
    static constexpr int LENGTH = 4;
    Lanes difference[LENGTH][3], known;

    // Returns the guess at component `c` of the next solution, or 0 if nothing is known.
    VW_INLINE Lanes predict(int c) const {
        Lanes next = {};
        VW_UNROLL
        for (int order = 0; order < LENGTH; ++order)
            next += known > float(order) ? difference[order][c] : 0.0f;
        return next;
    }

    // Takes in component `c` of a new solution, and updates its differences.
    VW_INLINE void add(int c, Lanes value) {
        VW_UNROLL
        for (int order = 0; order < LENGTH; ++order) {
            const Lanes before = difference[order][c];
            difference[order][c] = value;
            value -= before;
        }
    }
};

// Sets `inverse` to the inverse of the warp's Jacobian at a position, with slopes from the interpolation in
// `table`. Where the Jacobian is nearly singular, it is set to the identity.
template <int TAPS, class Voxels, class Flags, class Lanes>
VW_INLINE void inverse_jacobian(const Voxels& voxels, const WarpParams& p, const float* field,
                                const Weights& table, const Position<Lanes>& at, Flags wanted,
                                Lanes (&inverse)[3][3]) {
    Lanes along[3][3] = {}, slope[3][3], j[3][3];
    voxels.template slopes<TAPS>(field, p.field, table, at, wanted, along);
    VW_UNROLL
    for (int k = 0; k < 9; ++k)  // beyond its faces a warp holds its edge value
        slope[k / 3][k % 3] = at.within(p.field, k % 3, 1e-4f) ? along[k % 3][k / 3] : 0.0f;
    jacobian_matrix(slope, p.to_voxel, j);
    const Lanes det = determinant(j), scale = 1.0f / det;
    VW_UNROLL
    for (int k = 0; k < 9; ++k)  // on a fold, take a fixed-point step instead
        inverse[k / 3][k % 3] =
            magnitude(det) > 1e-4f ? cofactor(j, k % 3, k / 3) * scale : float(k % 4 == 0);
}

// Finds and writes, for these voxels' points, the displacement s for which s + warp(point + s) = 0. It starts
// from the predictor's guess, and afterwards updates the predictor and the tally. `offsets` may be null.
template <int TAPS, class Voxels, class Lanes>
VW_INLINE void invert_warp_at(const Voxels& voxels, const WarpParams& p, const float* field,
                              const float* offsets, float* out, Predictor<Lanes>& predictor,
                              Tally<Lanes>& tally) {
    constexpr Weights LINEAR = {2, 1, 1, {{1.0f, 0.0f}, {-1.0f, 1.0f}}};
    // All are in mm: the point's own offset, the s being tried, the best s so far, and that one's error.
    Lanes d[3], trial[3], best[3] = {}, error[3] = {}, inverse[3][3] = {};
    Lanes residual = 1e30f - Lanes{}, damping = 1.0f - Lanes{}, limit = {};
    read_vectors(voxels, offsets, p.out.shape, d);
    const Position target(p.placement, voxels.index, d);
    VW_UNROLL
    for (int c = 0; c < 3; ++c) trial[c] = predictor.predict(c);
    auto open = voxels.real;  // the lanes that are not solved yet
    for (int round = 0; round <= p.steps; ++round) {
        Position at = target;
        Lanes miss[3];
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) at.shift[axis] += p.to_voxel.linear(axis, trial);
        voxels.template sample<TAPS>(field, p.field, p.weights, at, Edge::hold, open, miss);
        VW_UNROLL
        for (int c = 0; c < 3; ++c) miss[c] += trial[c];

        // Keep the trial if it is the best yet, else shorten the step.
        const Lanes size = length(miss);
        const auto better = open & (size < residual);
        residual = better ? size : residual;
        damping = better ? clamp(2.0f * damping, 0.0f, 1.0f) : 0.4f * damping;
        VW_UNROLL
        for (int c = 0; c < 3; ++c)
            best[c] = better ? trial[c] : best[c], error[c] = better ? miss[c] : error[c];
        limit =
            p.tolerance + 7e-7f * length(best);  // single precision cannot hold large displacements closer
        open &= residual > limit;
        if (!any(open)) break;

        if (round == 0) inverse_jacobian<2>(voxels, p, field, LINEAR, at, open, inverse);
        if (round >= ROUGH_ROUNDS) inverse_jacobian<TAPS>(voxels, p, field, p.weights, at, open, inverse);
        VW_UNROLL
        for (int c = 0; c < 3; ++c) {
            trial[c] = best[c] - damping * (inverse[c][0] * error[0] + inverse[c][1] * error[1] +
                                            inverse[c][2] * error[2]);
        }
    }
    VW_UNROLL
    for (int c = 0; c < 3; ++c) predictor.add(c, best[c] - error[c]);  // closer still than `best`
    predictor.known = residual <= MISS_FACTOR * limit ? predictor.known + 1.0f : 0.0f;
    tally.add(voxels.real, residual, MISS_FACTOR * limit);
    write_displacement(voxels, p, best, d, out);
}
