// The CPU kernels that sample images and warps, invert a warp, and refine its square root.
//
// The maths is in kernels/common. Each kernel here walks through its strips, and chooses the fastest kind of
// Voxels for the interpolation: a run that gathers its taps (run.h), or a tile that shares a window (tile.h).
#include "../common/gaussian.h"
#include "../common/invert.h"
#include "../common/labels.h"
#include "kernels.h"
#include "run.h"
#include "tile_pair.h"

namespace {

// Combines the lanes of a tally, and stores the result as one strip's.
void record(const Tally<Vec>& tally, float* tallies, Index strip) {
    reinterpret_cast<Tally<float>*>(tallies)[strip] = {total(tally.squares), greatest(tally.worst),
                                                       total(tally.misses)};
}

// Calls body(tile, volume) for every tile of one task, which is a strip of one volume.
template <class Body>
void for_each_image_tile(const ImageParams& p, Index task, Body body) {
    for_each_tile(p.out, task % p.out.strips(),
                  [&](const Tile& tile, int, bool) { body(tile, task / p.out.strips()); });
}

// Resamples one strip of one volume, with runs that gather their own taps. The parameters are copied, so that
// the compiler knows that writing a result cannot change them.
template <class Taps>
__attribute__((noinline)) void sample_runs(const ImageParams p, ImageArrays arrays, Index task) {
    const Index volume = task / p.out.strips();
    const VolumeParams own = arrays.of(volume);
    arrays.per_volume = reinterpret_cast<const float*>(&own);
    arrays.source += volume * p.source.voxels(), arrays.out += volume * p.out.shape.voxels();
    for_each_run(p.out, task % p.out.strips(), [&](const Run& run) VW_LAMBDA {
        if (!fill_if_masked(run, p, arrays, 0, 1)) sample_image_at<0>(GatheringRun<Taps>{run}, p, arrays, 0);
    });
}

// A tile that interpolates only one channel of a field, and gives 0 for the other two. It is for a field that
// moves points along one axis only, as a distortion warp does.
template <class Base>
struct OneChannelTile : Base {
    int channel;

    template <int TAPS>
    VW_INLINE void sample(const float* field, const Shape& shape, const Weights& table,
                          const Position<Vec>& at, Edge edge, Flags wanted, Vec (&values)[3]) const {
        Vec moved[1];
        Base::template sample<TAPS>(field + channel * shape.voxels(), shape, table, at, edge, wanted, moved);
        for (int c = 0; c < 3; ++c) values[c] = c == channel ? moved[0] : Vec{};
    }
};

}  // namespace

void sample_image(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index task, auto taps) {
        const Index volume = task / p.out.strips();
        if (LinearTaps::can_sample(p.source, p.weights)) return sample_runs<LinearTaps>(p, arrays, task);
        if (CubicTaps::can_sample(p.source, p.weights)) return sample_runs<CubicTaps>(p, arrays, task);
        for_each_paired_tile<taps()>(p.out, task % p.out.strips(), arrays.of(volume).placement,
                                     [&](const auto& tile)
                                         VW_LAMBDA { sample_image_at<taps()>(tile, p, arrays, volume); });
    });
}

void vote_labels(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task)
        for_each_image_tile(p, task,
                            [&](const Tile& tile, Index volume) { vote_labels_at(tile, p, arrays, volume); });
}

void sample_gaussian(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task)
        for_each_image_tile(
            p, task, [&](const Tile& tile, Index volume) { sample_gaussian_at(tile, p, arrays, volume); });
}

void sample_warp(const WarpParams& p, const float* field, const float* offsets, float* out, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index strip, auto taps) {
        if (LinearTaps::can_sample(p.field, p.weights))
            return for_each_run(p.out, strip, [&](const Run& run) {
                sample_warp_at<0>(GatheringRun<LinearTaps>{run}, p, field, offsets, out);
            });
        if (p.lone_channel)
            return for_each_paired_tile<taps()>(p.out, strip, p.placement, [&](auto tile) VW_LAMBDA {
                sample_warp_at<taps()>(OneChannelTile<decltype(tile)>{tile, p.lone_channel - 1}, p, field,
                                       offsets, out);
            });
        for_each_paired_tile<taps()>(p.out, strip, p.placement, [&](const auto& tile) VW_LAMBDA {
            sample_warp_at<taps()>(tile, p, field, offsets, out);
        });
    });
}

void invert_warp(const WarpParams& p, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks tasks) {
    // Each tile along a row has its own predictor, which follows it from row to row.
    Buffer<Predictor<Vec>> predictors(p.out.shape.n[0] / TILE_WIDTH + 1);
    for_each_task(tasks, p.weights, [&](Index strip, auto taps) {
        Tally<Vec> tally = {};
        for_each_tile(p.out, strip, [&](const Tile& tile, int column, bool first_row) {
            if (first_row) predictors[column].known = Vec{};
            invert_warp_at<taps()>(tile, p, field, offsets, out, predictors[column], tally);
        });
        record(tally, tallies, strip);
    });
}

void refine_root(const WarpParams& p, const float* root, const float* square, float* out, float* tallies,
                 Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index strip, auto taps) {
        Tally<Vec> tally = {};
        for_each_paired_tile<taps()>(p.out, strip, p.placement, [&](const auto& tile) VW_LAMBDA {
            refine_root_at<taps()>(tile, p, root, square, out, tally);
        });
        record(tally, tallies, strip);
    });
}
