// Per-voxel warp algebra: mixing results, inversion by Newton's method, and residuals.
#pragma once
#include "interpolate.h"

VW_INLINE float mix(const WarpParams& p, int channel, const float (&value)[3], const float (&d)[3], int x,
                    int y, int z) {
    return p.gain.linear(channel, value[0], value[1], value[2]) + p.carry.linear(channel, d[0], d[1], d[2]) +
           p.base.affine(channel, float(x), float(y), float(z));
}

// One step towards the root q of a, given what q does at x + q(x).
VW_INLINE float root_error(float a, float q, float q_moved) { return a - q - q_moved; }
VW_INLINE float improved_root(float q, float error) { return q + 0.5f * error; }

// Residuals in mm, gathered over one strip.
struct Tally {
    float squares, worst, misses;

    VW_INLINE void add(float residual, float limit) {
        residual = residual < 1e9f ? residual : 1e9f;
        squares += residual * residual;
        worst = residual > worst ? residual : worst;
        misses += residual > limit ? 1.0f : 0.0f;
    }
};

// The solutions of the last rows in one column, which predict the next.
struct Trail {
    float past[3][3];
    int known;

    VW_INLINE float predict(int c) const {
        if (known >= 3) return 3.0f * (past[0][c] - past[1][c]) + past[2][c];
        if (known == 2) return 2.0f * past[0][c] - past[1][c];
        return known == 1 ? past[0][c] : 0.0f;
    }
    VW_INLINE void add(const float (&solution)[3], bool trusted) {
        VW_UNROLL
        for (int c = 0; c < 3; ++c)
            past[2][c] = past[1][c], past[1][c] = past[0][c], past[0][c] = solution[c];
        known = trusted ? known + 1 : 0;
    }
};

// Finds the move s for which s + d(target + s) = 0. The caller samples the warp at position()
// and hands the result to learn_slope() and advance(), so each backend samples in its own way.
struct Newton {
    static constexpr int MAX_ROUNDS = 48;
    static constexpr float MISS_FACTOR = 10.0f;

    Position target;
    float trial[3], best[3], error[3], inverse[3][3];
    float residual, damping;

    // A good guess is finished by the first round's slope, which saves sampling it again.
    static VW_INLINE bool needs_slope(int round) { return round == 0 || round > 2; }

    VW_INLINE void start(const Position& where, const Trail& trail) {
        target = where;
        VW_UNROLL
        for (int c = 0; c < 3; ++c) trial[c] = trail.predict(c), best[c] = error[c] = 0.0f;
        residual = 1e30f;
        damping = 1.0f;
    }

    VW_INLINE Position position(const WarpParams& p) const {
        Position at = target;
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis)
            at.shift[axis] += p.to_voxel.linear(axis, trial[0], trial[1], trial[2]);
        return at;
    }

    VW_INLINE void learn_slope(const WarpParams& p, const Position& at, const float (&sampled)[3][3]) {
        float slope[3][3], j[3][3];
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const bool sloped = is_sloped(at.along(axis), p.field.n[axis]);
            VW_UNROLL
            for (int c = 0; c < 3; ++c) slope[c][axis] = sloped ? sampled[c][axis] : 0.0f;
        }
        jacobian_matrix(slope, p.to_voxel, j);
        const float det = determinant(j), scale = 1.0f / det;
        const bool regular = fabsf(det) > 1e-4f;  // on a fold, take a fixed-point step instead
        VW_UNROLL
        for (int row = 0; row < 3; ++row) {
            VW_UNROLL
            for (int c = 0; c < 3; ++c)
                inverse[row][c] = regular ? cofactor(j, c, row) * scale : float(row == c);
        }
    }

    // Large moves cannot be held to the tolerance in single precision.
    VW_INLINE float limit(const WarpParams& p) const {
        return p.tolerance + 4e-7f * (fabsf(best[0]) + fabsf(best[1]) + fabsf(best[2]));
    }

    // Keeps the trial if it is the best yet, else shortens the step. True once converged.
    VW_INLINE bool advance(const WarpParams& p, const float (&sampled)[3]) {
        const float miss[3] = {trial[0] + sampled[0], trial[1] + sampled[1], trial[2] + sampled[2]};
        const float size = length(miss);
        const bool better = size < residual;
        residual = better ? size : residual;
        damping = better ? clamp(2.0f * damping, 0.0f, 1.0f) : 0.4f * damping;
        VW_UNROLL
        for (int c = 0; c < 3; ++c)
            best[c] = better ? trial[c] : best[c], error[c] = better ? miss[c] : error[c];
        VW_UNROLL
        for (int c = 0; c < 3; ++c) {
            trial[c] = best[c] - damping * (inverse[c][0] * error[0] + inverse[c][1] * error[1] +
                                            inverse[c][2] * error[2]);
        }
        return residual <= limit(p);
    }

    VW_INLINE void finish(const WarpParams& p, Trail& trail, Tally& tally) const {
        const float allowed = MISS_FACTOR * limit(p);
        trail.add(best, residual <= allowed);
        tally.add(residual, allowed);
    }
};
