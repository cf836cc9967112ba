#include "../common/warp.h"

#include "kernels.h"
#include "sampler.h"

namespace {

void write_mixed(const WarpParams& p, const Run& run, const float (&value)[3][RUN], float* __restrict__ out) {
    for (int c = 0; c < 3; ++c) {
        float* __restrict__ row = out + c * p.out.shape.voxels() + run.voxel;
        for (int i = 0; i < run.count; ++i) {
            row[i] = mix(p, c, {value[0][i], value[1][i], value[2][i]},
                         {run.d[0][i], run.d[1][i], run.d[2][i]}, run.x + i, run.y, run.z);
        }
    }
}

template <class AnySampler>
void read_field(const AnySampler& sampler, const WarpParams& p, const float* field, float (&value)[3][RUN]) {
    for (int c = 0; c < 3; ++c) sampler.read(field + c * p.field.voxels(), value[c]);
}

// Solves a run in rounds, sampling all its unfinished points together.
template <class AnySampler>
void solve(AnySampler& sampler, const WarpParams& p, const float* field, Newton (&solver)[RUN], int count) {
    int open[RUN];
    Position at[RUN];
    float value[3][RUN], slope[3][3][RUN];
    for (int i = 0; i < count; ++i) open[i] = i;
    for (int round = 0; round < Newton::MAX_ROUNDS && count > 0; ++round) {
        for (int n = 0; n < count; ++n) sampler.set(n, at[n] = solver[open[n]].position(p));
        if (Newton::needs_slope(round)) {
            sampler.template place<true>(count, false);
            for (int c = 0; c < 3; ++c) sampler.read(field + c * p.field.voxels(), value[c], slope[c]);
            for (int n = 0; n < count; ++n) {
                float here[3][3];
                for (int k = 0; k < 9; ++k) here[k / 3][k % 3] = slope[k / 3][k % 3][n];
                solver[open[n]].learn_slope(p, at[n], here);
            }
        } else {
            sampler.template place<false>(count, false);
            read_field(sampler, p, field, value);
        }
        int still_open = 0;
        for (int n = 0; n < count; ++n) {
            const int point = open[still_open] = open[n];
            still_open += !solver[point].advance(p, {value[0][n], value[1][n], value[2][n]});
        }
        count = still_open;
    }
}

}  // namespace

void sample_warp(const WarpParams& p, const float* field, const float* offsets, float* out, Tasks tasks) {
    with_taps(p.weights, [&](auto taps) {
        Sampler<taps(), Edge::hold> sampler(p.field, p.weights);
        for (Index strip = tasks.first; strip < tasks.end; ++strip) {
            for_each_run(p.out, strip, offsets, [&](const Run& run) {
                float value[3][RUN];
                run.aim(sampler, p.placement, p.vanishes);
                read_field(sampler, p, field, value);
                write_mixed(p, run, value, out);
            });
        }
    });
}

void invert_warp(const WarpParams& p, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks tasks) {
    with_taps(p.weights, [&](auto taps) {
        Sampler<taps(), Edge::hold> sampler(p.field, p.weights);
        Newton solver[RUN];
        Trail trail[RUN] = {};
        for (Index strip = tasks.first; strip < tasks.end; ++strip) {
            Tally tally = {};
            for_each_run(p.out, strip, offsets, [&](const Run& run) {
                for (int i = 0; i < run.count; ++i) {
                    if (run.y % p.out.strip_rows == 0) trail[i].known = 0;
                    solver[i].start(run.position(p.placement, i), trail[i]);
                }
                solve(sampler, p, field, solver, run.count);
                float move[3][RUN];
                for (int i = 0; i < run.count; ++i) {
                    solver[i].finish(p, trail[i], tally);
                    for (int c = 0; c < 3; ++c) move[c][i] = solver[i].best[c];
                }
                write_mixed(p, run, move, out);
            });
            reinterpret_cast<Tally*>(tallies)[strip] = tally;
        }
    });
}

void refine_root(const WarpParams& p, const float* root, const float* square, float* out, float* tallies,
                 Tasks tasks) {
    with_taps(p.weights, [&](auto taps) {
        Sampler<taps(), Edge::hold> sampler(p.field, p.weights);
        for (Index strip = tasks.first; strip < tasks.end; ++strip) {
            Tally tally = {};
            for_each_run(p.out, strip, root, [&](const Run& run) {
                float moved[3][RUN], error[3][RUN];
                run.aim(sampler, p.placement, false);
                read_field(sampler, p, root, moved);
                for (int c = 0; c < 3; ++c) {
                    const Index first = c * p.field.voxels() + run.voxel;
                    for (int i = 0; i < run.count; ++i) {
                        error[c][i] = root_error(square[first + i], run.d[c][i], moved[c][i]);
                        out[first + i] = improved_root(run.d[c][i], error[c][i]);
                    }
                }
                for (int i = 0; i < run.count; ++i)
                    tally.add(length({error[0][i], error[1][i], error[2][i]}), p.tolerance);
            });
            reinterpret_cast<Tally*>(tallies)[strip] = tally;
        }
    });
}
