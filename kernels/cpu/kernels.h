// The CPU kernels. Each does the tasks in [first, end), and no task depends on another, so
// results are the same however they are shared among threads.
#pragma once
#include <type_traits>

#include "../common/params.h"
#include "buffer.h"

constexpr int LONGEST_REACH = 128;  // voxels, in a neighbourhood or an autocorrelation

struct Tasks {
    Index first, end;
};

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

struct ImageArrays;

// A task is a strip (of one volume, for images). Offsets, and the second of a sum, may be null.
void sample_image(const ImageParams&, const ImageArrays&, Tasks);
void vote_labels(const ImageParams&, const ImageArrays&, Tasks);
void sample_gaussian(const ImageParams&, const ImageArrays&, Tasks);
void weighted_sum(const SumParams&, const float* first, const float* second, float* out, float* largest,
                  Tasks);
void sample_warp(const WarpParams&, const float* field, const float* offsets, float* out, Tasks);
void invert_warp(const WarpParams&, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks);
void refine_root(const WarpParams&, const float* root, const float* square, float* out, float* tallies,
                 Tasks);
void jacobian(const JacobianParams&, const float* field, float* out, float* folds, Tasks);

// Interleaved volumes are shaped (group, z, y, x, volume of the group), with x's edge voxels repeated.
constexpr int SERIES_GROUP = 8, SERIES_PAD = 8;
inline int interleaved_width(const Shape& shape) { return (shape.n[0] + 1) / 2 * 2 + 2 * SERIES_PAD; }

// A task is a plane of one group; and a strip of one group, whose first volume's placement serves for all.
void interleave(const ImageParams&, const float* volumes, float* out, Tasks);
void sample_series(const ImageParams&, const ImageArrays&, Tasks);

// A task is a plane of one volume of the result.
void filter_axis(const FilterParams&, const float* source, float* out, Tasks);

// A task is a plane, of every volume. diffuse leaves `out` as it was far from the mask.
void diffuse(const BoxParams&, const float* volumes, const float* mask, const float* conductance, float* out,
             Tasks);
void difference_moments(const BoxParams&, const float* volumes, const float* mask, float* out, Tasks);
void local_smoothness(const BoxParams&, const float* volumes, const float* mask, const float* wanted,
                      const Offset* neighbourhood, float* totals, Tasks);
void conductance(const RateParams&, const float* mask, const float* totals, float* out, float* wanted,
                 float* counts, Tasks);

// A task is a volume. `runs` lists, in order, the stretches of 16 voxels that touch the mask.
void diffuse_in_place(const BoxParams&, float* volumes, const int* runs, const float* conductance, Tasks);

// A task is a plane of one group of volumes. `out` is shaped (plane, volume, offset).
constexpr int ACF_GROUP = 16;
void autocorrelation(const BoxParams&, const float* volumes, const float* mask, const float* means,
                     const Offset* offsets, float* out, Tasks);

// Returns how many bytes it wrote, or 0 where a general compressor would do better. They need room for this:
inline Index most_deflated_bytes(Index floats) { return 7 * floats + 256; }
Index deflate_floats(const float* floats, Index size, unsigned char* bytes);
