#include <vector>

#include "../common/gaussian.h"
#include "../common/invert.h"
#include "../common/labels.h"
#include "kernels.h"
#include "tile.h"

namespace {

// Calls body(task, taps) for each task, with the number of taps as a compile-time constant.
template <class Body>
void for_each_task(Tasks tasks, const Weights& table, Body body) {
    for (Index task = tasks.first; task < tasks.end; ++task) {
        if (table.taps == 2) body(task, std::integral_constant<int, 2>());
        if (table.taps == 4) body(task, std::integral_constant<int, 4>());
        if (table.taps == 6) body(task, std::integral_constant<int, 6>());
        if (table.taps == 10) body(task, std::integral_constant<int, 10>());
    }
}

void record(const Tally<Vec>& tally, float* tallies, Index strip) {
    reinterpret_cast<Tally<float>*>(tallies)[strip] = {total(tally.squares), greatest(tally.worst),
                                                       total(tally.misses)};
}

template <class Body>
void for_each_image_tile(const ImageParams& p, Index task, Body body) {
    for_each_tile(p.out, task % p.out.strips(), [&](const Tile& tile, int, bool) { body(tile, task / p.out.strips()); });
}

}  // namespace

void sample_image(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index task, auto taps) {
        for_each_image_tile(p, task, [&](const Tile& tile, Index volume) { sample_image_at<taps()>(tile, p, arrays, volume); });
    });
}

void vote_labels(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task)
        for_each_image_tile(p, task, [&](const Tile& tile, Index volume) { vote_labels_at(tile, p, arrays, volume); });
}

void sample_gaussian(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task)
        for_each_image_tile(p, task, [&](const Tile& tile, Index volume) { sample_gaussian_at(tile, p, arrays, volume); });
}

void sample_warp(const WarpParams& p, const float* field, const float* offsets, float* out, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index strip, auto taps) {
        for_each_tile(p.out, strip, [&](const Tile& tile, int, bool) {
            sample_warp_at<taps()>(tile, p, field, offsets, out);
        });
    });
}

void invert_warp(const WarpParams& p, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks tasks) {
    std::vector<Predictor<Vec>> predictors(p.out.shape.n[0] / TILE_WIDTH + 1);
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
        for_each_tile(p.out, strip, [&](const Tile& tile, int, bool) {
            refine_root_at<taps()>(tile, p, root, square, out, tally);
        });
        record(tally, tallies, strip);
    });
}
