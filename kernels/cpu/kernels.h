// The CPU kernels. Each does the tasks in [first, end), and no task depends on another, so
// results are the same however they are shared among threads.
#pragma once
#include "../common/params.h"

constexpr int LONGEST_REACH = 128;  // voxels, in a neighbourhood or an autocorrelation

struct Tasks {
    Index first, end;
};

struct ImageArrays;

// A task is a strip (of one volume, for images). Offsets, and the second of a sum, may be null.
void sample_image(const ImageParams&, const ImageArrays&, Tasks);
void vote_labels(const ImageParams&, const ImageArrays&, Tasks);
void sample_gaussian(const ImageParams&, const ImageArrays&, Tasks);
void weighted_sum(const SumParams&, const float* first, const float* second, float* out, float* largest, Tasks);
void sample_warp(const WarpParams&, const float* field, const float* offsets, float* out, Tasks);
void invert_warp(const WarpParams&, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks);
void refine_root(const WarpParams&, const float* root, const float* square, float* out, float* tallies,
                 Tasks);
void jacobian(const JacobianParams&, const float* field, float* out, float* folds, Tasks);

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

// A task is a volume.
void autocorrelation(const BoxParams&, const float* volumes, const float* mask, const float* means,
                     const Offset* offsets, float* out, Tasks);
