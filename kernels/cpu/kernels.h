// The declarations of the CPU kernels, which binding.cpp calls once it has checked their arguments.
//
// A kernel's work is a numbered list of tasks, and each call does a range of them. No task depends on
// another, so results are the same however the tasks are shared among threads. voxwarp/backends/kernels.py
// counts each kernel's tasks, and voxwarp/backends/protocol.py defines what it computes.
#pragma once
#include <type_traits>

#include "../common/params.h"
#include "buffer.h"

constexpr int LONGEST_REACH = 128;  // voxels, in a neighbourhood or an autocorrelation

// The tasks from `first` up to but not including `end`.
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

// Resamples images by separable interpolation. A task is a strip of one volume.
void sample_image(const ImageParams&, const ImageArrays&, Tasks);

// Resamples label images by the trilinear vote. A task is a strip of one volume.
void vote_labels(const ImageParams&, const ImageArrays&, Tasks);

// Resamples images with ITK's Gaussian mean or vote. A task is a strip of one volume.
void sample_gaussian(const ImageParams&, const ImageArrays&, Tasks);

// Writes the weighted sum of two arrays, of which `second` may be null. A task is a strip, and `largest` gets
// each strip's largest magnitude.
void weighted_sum(const SumParams&, const float* first, const float* second, float* out, float* largest,
                  Tasks);

// Puts tensors or vectors in the form that is interpolated. A task is a strip.
void encode_directions(const DirectionParams&, const float* stored, float* out, Tasks);

// Turns interpolated tensors or vectors with a chain. A task is a strip, and `field` may be null.
void turn_directions(const DirectionParams&, const float* blended, const float* field, float* out, Tasks);

constexpr int POINTS_PER_TASK = 1024;  // for the next two

// Brings a caller's points inside a volume, as float32.
void place_points(const PointParams&, const void* coordinates, float* out, Tasks);

// Copies each volume's nearest voxel to each of a caller's points.
void pick_voxels(const PointParams&, const void* coordinates, const void* volumes, void* out, Tasks);

// Samples a warp at each output voxel's point. A task is a strip, and `offsets` may be null.
void sample_warp(const WarpParams&, const float* field, const float* offsets, float* out, Tasks);

// Inverts a warp at each output voxel's point. A task is a strip, and `tallies` gets a Tally for each.
// `offsets` may be null.
void invert_warp(const WarpParams&, const float* field, const float* offsets, float* out, float* tallies,
                 Tasks);

// Takes one step towards the square root of a warp. A task is a strip, and `tallies` gets a Tally for each.
void refine_root(const WarpParams&, const float* root, const float* square, float* out, float* tallies,
                 Tasks);

// Maps the functionals of a warp's Jacobian. A task is a strip, and `folds` gets each one's count of folded
// voxels.
void jacobian(const JacobianParams&, const float* field, float* out, float* folds, Tasks);

// Interleaved volumes come in groups of SERIES_GROUP, and are shaped (group, z, y, x, volume of the group).
// Each row repeats its edge voxel at least SERIES_PAD times at each end.
constexpr int SERIES_GROUP = 8, SERIES_PAD = 8;

// Returns the length of an interleaved row in voxels, with its padding. It is always even.
inline int interleaved_width(const Shape& shape) { return (shape.n[0] + 1) / 2 * 2 + 2 * SERIES_PAD; }

// Rearranges volumes into interleaved groups. A task is a plane of one group.
void interleave(const ImageParams&, const float* volumes, float* out, Tasks);

// Resamples interleaved volumes. A task is a strip of one group, and the placement of the group's first
// volume serves for all of them.
void sample_series(const ImageParams&, const ImageArrays&, Tasks);

// Filters volumes along one axis. A task is a plane of one volume of the result.
void filter_axis(const FilterParams&, const float* source, float* out, Tasks);

// Takes one step of diffusion from `volumes` into `out`, which is left as it was far from the mask. A task is
// a plane of every volume.
void diffuse(const BoxParams&, const float* volumes, const float* mask, const float* conductance, float* out,
             Tasks);

// Sums the Moments of each volume over the mask. A task is a plane of every volume, and `out` is shaped
// (volume, plane, MOMENTS).
void difference_moments(const BoxParams&, const float* volumes, const float* mask, float* out, Tasks);

// Adds the classic FWHM around each `wanted` voxel, in voxels along x, y and z, to the first three volumes of
// `totals`, and counts the estimates in the other three. A task is a plane of every volume.
void local_smoothness(const BoxParams&, const float* volumes, const float* mask, const float* wanted,
                      const Offset* neighbourhood, float* totals, Tasks);

// Finds the conductances (axis, z, y, x) for one step of a blur, and marks in `wanted` the voxels that still
// diffuse. `totals` may be null, and `out` and `wanted` must start as zeros. A task is a plane, and `counts`
// gets each plane's number of marked voxels.
void conductance(const RateParams&, const float* mask, const float* totals, float* out, float* wanted,
                 float* counts, Tasks);

// Takes one step of diffusion in place. A task is a volume. `runs` lists, in order, the stretches of 16
// voxels that touch the mask, each as its first voxel's position divided by 16.
void diffuse_in_place(const BoxParams&, float* volumes, const int* runs, const float* conductance, Tasks);

// How many volumes one task of the autocorrelation takes.
constexpr int ACF_GROUP = 16;

// Sums the products of masked voxels that lie given offsets apart, each taken about its volume's mean. A task
// is a plane of one group of volumes, and `out` is shaped (plane, volume, offset).
void autocorrelation(const BoxParams&, const float* volumes, const float* mask, const float* means,
                     const Offset* offsets, float* out, Tasks);

struct Smooth;
struct WeighVoxels;
struct CorrelateWindows;
struct CorrelationSlope;
struct SteerField;
struct AdvanceField;

// Each runs one of registration's stages. A task is a strip of one volume.
void run(const Smooth&, Tasks);
void run(const WeighVoxels&, Tasks);
void run(const CorrelateWindows&, Tasks);
void run(const CorrelationSlope&, Tasks);
void run(const SteerField&, Tasks);
void run(const AdvanceField&, Tasks);

// Samples the source on the master's grid, and finds each voxel's weight. A task is a strip of one pose.
void pull_source(PullParams, const float* master, const float* source, const float* poses, const float* field,
                 float* warped, float* weights, Tasks);

// Adds up each pose's score and its derivatives. A task is a strip of one pose, and `out` is shaped (pose,
// strip, POSE_SUMS).
void pose_sums(const StageParams&, const float* warped, const float* slope, const float* fit, float* out,
               Tasks);

// Draws the spectra of pairs of random fields. A task is a plane of one pair's box.
void draw_spectra(const NoiseParams&, const float* amplitudes, float* out, Tasks);

// Sums each field's squares over the grid. A task is a plane of one pair's grid, and `out` gets two sums for
// each.
void field_squares(const NoiseParams&, const float* fields, float* out, Tasks);

// Scales each field, and grades its voxels within the mask. A task is a plane of one pair's grid.
void grade_fields(const NoiseParams&, const float* fields, const float* scales, const float* mask,
                  const float* thresholds, short* out, Tasks);

constexpr int SIDES = 3;  // 1-sided, 2-sided and bi-sided

// Finds the largest cluster at each threshold. A task is a field, and `out` is shaped (field, threshold,
// SIDES, NN).
void largest_clusters(const NoiseParams&, const short* grades, int* out, Tasks);

// Returns how much room deflate_floats needs for this many values.
inline Index most_deflated_bytes(Index floats) { return 7 * floats + 256; }

// Compresses `size` floats into blocks of a deflate stream, which end on a whole byte and do not end the
// stream. Returns how many bytes it wrote, or 0 where a general compressor would do better.
Index deflate_floats(const float* floats, Index size, unsigned char* bytes);
