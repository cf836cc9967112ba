// The boundary between Python and the CPU kernels. Python calls these functions through ctypes, so the build
// needs none of Python's headers.
//
// Each kernel has a function checked_NAME, which checks the types, contiguity and sizes of its arrays, so
// that the loops need not. That function's parameters list the arrays in the order in which Python passes
// them.
#ifdef __x86_64__
#include <cpuid.h>
#include <xmmintrin.h>
#endif

#include <climits>
#include <csetjmp>
#include <cstring>
#include <initializer_list>
#include <tuple>

#include "../common/correlation.h"
#include "../common/deform.h"
#include "../common/directions.h"
#include "../common/filter.h"
#include "../common/sampling.h"
#include "../common/smoothness.h"
#include "kernels.h"

namespace {

// A NumPy array, as backends/library.py describes it. `type` is NumPy's letter for it, or 0 if the array is
// not contiguous, aligned and in native byte order. An array that was left out is all zeros.
struct Described {
    Index address, type, writable, axes, shape[5];
};

// A described array that should hold values of type T, and be writable unless T is const.
template <class T>
struct Array : Described {};
using In = Array<const float>;
using Out = Array<float>;
using Ints = Array<const int>;
using Block = Array<const unsigned char>;  // the bytes of one of the structs in params.h

constexpr int LONGEST_AXIS = 1 << 24;  // float32 counts exactly up to here

// Leaves the kernel with this message unless the condition holds.
void require(bool condition, const char* message) {
    if (!condition) fail(message);
}

// Returns an array's data, after checking its type, its shape, and that an output is writable.
template <class T>
T* shaped(const Array<T>& array, std::initializer_list<Index> shape) {
    const char type = sizeof(T) == 1 ? 'B' : sizeof(T) == 2 ? 'h' : std::is_integral_v<T> ? 'i' : 'f';
    require(array.type == type, "an array is missing, not contiguous, or of the wrong type");
    require(array.writable || std::is_const_v<T>, "an output is read-only");
    require(array.axes == Index(shape.size()), "an array has the wrong number of axes");
    const Index* own = array.shape;
    for (Index size : shape) require(*own++ == size, "an array has the wrong shape");
    return reinterpret_cast<T*>(array.address);
}

// Returns a copy of the parameters in a block, after checking the block's size.
template <class Params>
Params unpack(const Block& block) {
    Params params;
    std::memcpy(&params, shaped(block, {sizeof params}), sizeof params);
    return params;
}

// Refuses a shape with an axis that is empty or too long.
void require_usable(const Shape& shape) {
    for (int size : shape.n) require(size > 0 && size <= LONGEST_AXIS, "an axis is empty or too long");
}

// Returns the data of an array that must hold `count` volumes of this shape.
template <class T>
T* volumes_of(const Array<T>& array, Index count, const Shape& shape) {
    require_usable(shape);
    return shaped(array, {count, shape.n[2], shape.n[1], shape.n[0]});
}

// Returns the data of an array that must hold the source's volumes, interleaved as kernels.h describes.
template <class T>
T* interleaved(const Array<T>& array, const ImageParams& p) {
    require_usable(p.source);
    require(Index(interleaved_width(p.source)) * p.source.n[1] * p.source.n[2] <= INT_MAX / SERIES_GROUP,
            "the volumes are too large to interleave");
    const Index groups = (Index(p.volumes) + SERIES_GROUP - 1) / SERIES_GROUP;
    return shaped(array, {groups, p.source.n[2], p.source.n[1], interleaved_width(p.source), SERIES_GROUP});
}

// Returns the data of `count` volumes of this shape, or null if the array was left out.
template <class T>
T* optional_volumes(const Array<T>& array, Index count, const Shape& shape) {
    return array.address ? volumes_of(array, count, shape) : nullptr;
}

// Returns how many strips an output has, after checking their size and the slab's first plane.
Index strips_of(const Output& out) {
    for (int size : {out.strip_rows, out.strip_planes})
        require(size > 0 && size <= LONGEST_AXIS, "strips are empty");
    require(out.first_plane >= 0 && out.first_plane <= LONGEST_AXIS, "the slab lies outside any grid");
    return out.strips();
}

// Returns the tasks, after checking that they lie among the first `count`.
Tasks within(Tasks tasks, Index count) {
    require(0 <= tasks.first && tasks.first <= tasks.end && tasks.end <= count,
            "the tasks lie outside the work");
    return tasks;
}

// Unpacks parameters that hold interpolation weights, and checks that a kernel has their number of taps.
template <class Params>
Params unpack_weighted(const Block& block) {
    const auto p = unpack<Params>(block);
    const int taps = p.weights.taps;
    require(taps == 2 || taps == 4 || taps == 6 || taps == 10, "no kernel has that many taps");
    return p;
}

// Unpacks a smoothness kernel's parameters, and checks the box's padding, the reach and the reference voxel.
BoxParams unpack_box(const Block& block) {
    const auto p = unpack<BoxParams>(block);
    require(p.box.n[0] % 16 == 0, "the box is not padded along x");
    for (int axis = 0; axis < 3; ++axis) {
        require(p.reach[axis] >= 0 && p.reach[axis] <= LONGEST_REACH, "the reach is too long");
        require(p.reference[axis] >= 0 && p.reference[axis] < p.box.n[axis],
                "the reference lies outside the box");
    }
    return p;
}

// Returns a table of offsets, after checking that each lies within the reach, with a z of at least
// `lowest_z`.
const Offset* offsets_within(const Ints& table, const BoxParams& p, int lowest_z) {
    const auto* offsets = reinterpret_cast<const Offset*>(shaped(table, {p.entries, 3}));
    for (int n = 0; n < p.entries; ++n) {
        const Offset& o = offsets[n];
        require(o.x >= -p.reach[0] && o.x <= p.reach[0] && o.y >= -p.reach[1] && o.y <= p.reach[1] &&
                    o.z >= lowest_z && o.z <= p.reach[2],
                "an offset exceeds the reach");
    }
    return offsets;
}

// Makes this thread treat denormal numbers as zero, as a GPU does, for as long as the object lives. Intel's
// CPUs take a hundred cycles over a denormal, and the far field of a warp is full of them.
struct NoDenormals {
#if defined(__x86_64__)
    static constexpr unsigned FLUSH_RESULTS = 0x8000, FLUSH_INPUTS = 0x40;
    const unsigned saved = _mm_getcsr();

    NoDenormals() { _mm_setcsr(saved | FLUSH_RESULTS | FLUSH_INPUTS); }
    ~NoDenormals() { _mm_setcsr(saved); }
#elif defined(__aarch64__)
    static constexpr unsigned long FLUSH = 1ul << 24;
    unsigned long saved;

    NoDenormals() {
        __asm__ volatile("mrs %0, fpcr" : "=r"(saved));
        __asm__ volatile("msr fpcr, %0" : : "r"(saved | FLUSH) : "memory");
    }
    ~NoDenormals() { __asm__ volatile("msr fpcr, %0" : : "r"(saved) : "memory"); }
#endif
};

// Checks the arguments of any of the kernels that resample images, and runs it.
template <auto KERNEL>
void resample(Tasks tasks, Block block, In source, In per_volume, In offsets, In shifts, In scale, Out out) {
    const auto p = unpack_weighted<ImageParams>(block);
    const ImageArrays arrays = {
        KERNEL == sample_series ? interleaved(source, p) : volumes_of(source, p.volumes, p.source),
        shaped(per_volume, {p.volumes, sizeof(VolumeParams) / sizeof(float)}),
        optional_volumes(offsets, 3, p.out.shape),
        optional_volumes(shifts, 1, p.out.shape),
        optional_volumes(scale, 1, p.out.shape),
        volumes_of(out, p.volumes, p.out.shape)};
    KERNEL(p, arrays, within(tasks, strips_of(p.out) * source.shape[0]));
}

void checked_interleave(Tasks tasks, Block block, In source, Out out) {
    const auto p = unpack<ImageParams>(block);
    float* result = interleaved(out, p);
    interleave(p, volumes_of(source, p.volumes, p.source), result,
               within(tasks, out.shape[0] * p.source.n[2]));
}

void checked_filter_axis(Tasks tasks, Block block, In source, Out out) {
    const auto p = unpack<FilterParams>(block);
    require(p.axis >= 0 && p.axis < 3 && p.radius >= 0 && p.radius <= MAX_RADIUS, "no such filter");
    for (int pad : p.pad) require(pad >= 0 && pad <= LONGEST_REACH, "the padding is too wide");
    require(p.axis == 0 || p.pad[0] == 0, "only a filter along x can pad along x");
    const float* volumes = volumes_of(source, p.volumes, p.source);
    filter_axis(p, volumes, volumes_of(out, p.volumes, padded_shape(p)),
                within(tasks, Index(p.volumes) * padded_shape(p).n[2]));
}

// Unpacks the parameters for tensors or vectors, and checks that each component has a volume.
DirectionParams unpack_directions(const Block& block) {
    const auto p = unpack<DirectionParams>(block);
    for (int volume : p.order)
        require(volume >= 0 && volume < stored_channels(p.kind), "there is no such volume");
    return p;
}

void checked_encode_directions(Tasks tasks, Block block, In stored, Out out) {
    const auto p = unpack_directions(block);
    require(p.kind == AXES || p.kind == TENSORS || p.kind == ITK_TENSORS, "this kind is not encoded");
    const float* values = volumes_of(stored, stored_channels(p.kind), p.out.shape);
    encode_directions(p, values, volumes_of(out, blended_channels(p.kind), p.out.shape),
                      within(tasks, strips_of(p.out)));
}

void checked_turn_directions(Tasks tasks, Block block, In blended, In field, Out out) {
    const auto p = unpack_directions(block);
    float* result = volumes_of(out, stored_channels(p.kind), p.out.shape);
    const Index strips = strips_of(p.out);
    for (int axis = 0; field.address && axis < 3; ++axis) {
        const Index end = Index(p.start[axis]) + p.out.shape.n[axis] + (axis == 2) * p.out.first_plane;
        require(p.start[axis] >= 0 && end <= p.field.n[axis], "the output lies outside the field");
    }
    turn_directions(p, volumes_of(blended, blended_channels(p.kind), p.out.shape),
                    optional_volumes(field, 3, p.field), result, within(tasks, strips));
}

// Returns a caller's coordinates, which come as bytes, after checking them and the volume that they are in.
const void* coordinates_of(const Block& coordinates, const PointParams& p) {
    require_usable({{p.size[0], p.size[1], p.size[2]}});
    require(p.margin >= 0 && p.margin <= LONGEST_REACH, "the margin is too wide");
    return shaped(coordinates, {3, Index(p.count) * (p.is_double ? 8 : 4)});
}

// Returns how many tasks it takes to cover so many points.
Index tasks_for(Index points) { return (points + POINTS_PER_TASK - 1) / POINTS_PER_TASK; }

void checked_place_points(Tasks tasks, Block block, Block coordinates, Out out) {
    const auto p = unpack<PointParams>(block);
    place_points(p, coordinates_of(coordinates, p), volumes_of(out, 3, p.room),
                 within(tasks, tasks_for(p.room.voxels())));
}

void checked_pick_voxels(Tasks tasks, Block block, Block coordinates, Block volumes,
                         Array<unsigned char> out) {
    const auto p = unpack<PointParams>(block);
    const void* listed = coordinates_of(coordinates, p);
    const Index voxels = Index(p.size[0]) * p.size[1] * p.size[2];
    Index last = 0;
    for (int axis = 0; axis < 3; ++axis) {
        require(p.stride[axis] >= 0, "a stride is negative");
        last += Index(p.size[axis] - 1) * p.stride[axis];
    }
    require(last < voxels, "the strides lead outside the volume");
    pick_voxels(p, listed, shaped(volumes, {p.volumes, voxels * p.value_bytes}),
                shaped(out, {p.volumes, Index(p.count) * p.value_bytes}), within(tasks, tasks_for(p.count)));
}

void checked_weighted_sum(Tasks tasks, Block block, In one, In other, Out out, Out largest) {
    const auto p = unpack<SumParams>(block);
    float* result = volumes_of(out, 1, p.out.shape);
    weighted_sum(p, volumes_of(one, 1, p.out.shape), optional_volumes(other, 1, p.out.shape), result,
                 shaped(largest, {1, strips_of(p.out), 1}), within(tasks, strips_of(p.out)));
}

void checked_sample_warp(Tasks tasks, Block block, In field, In offsets, Out out) {
    const auto p = unpack_weighted<WarpParams>(block);
    float* result = volumes_of(out, 3, p.out.shape);
    require(p.lone_channel >= 0 && p.lone_channel <= 3, "a field has no such channel");
    sample_warp(p, volumes_of(field, 3, p.field), optional_volumes(offsets, 3, p.out.shape), result,
                within(tasks, strips_of(p.out)));
}

void checked_invert_warp(Tasks tasks, Block block, In field, In offsets, Out out, Out tallies) {
    const auto p = unpack_weighted<WarpParams>(block);
    float* result = volumes_of(out, 3, p.out.shape);
    invert_warp(p, volumes_of(field, 3, p.field), optional_volumes(offsets, 3, p.out.shape), result,
                shaped(tallies, {1, strips_of(p.out), 3}), within(tasks, strips_of(p.out)));
}

void checked_refine_root(Tasks tasks, Block block, In root, In square, Out out, Out tallies) {
    const auto p = unpack_weighted<WarpParams>(block);
    float* result = volumes_of(out, 3, p.out.shape);
    require(std::memcmp(&p.field, &p.out.shape, sizeof(Shape)) == 0, "a root lies on its square's grid");
    refine_root(p, volumes_of(root, 3, p.field), volumes_of(square, 3, p.field), result,
                shaped(tallies, {1, strips_of(p.out), 3}), within(tasks, strips_of(p.out)));
}

void checked_jacobian(Tasks tasks, Block block, In field, Out out, Out folds) {
    const auto p = unpack<JacobianParams>(block);
    int channels = 0;
    for (int slot : p.slot) channels += slot >= 0;
    for (int slot : p.slot) require(slot < channels, "a functional has no output channel");
    float* result = volumes_of(out, channels, p.out.shape);
    require(p.out.shape.n[0] == p.field.n[0] && p.out.shape.n[1] == p.field.n[1] && p.out.first_plane >= 0 &&
                Index(p.out.first_plane) + p.out.shape.n[2] <= p.field.n[2],
            "the maps are not a slab of the field's grid");
    jacobian(p, volumes_of(field, 3, p.field), result, shaped(folds, {1, strips_of(p.out), 1}),
             within(tasks, strips_of(p.out)));
}

void checked_diffuse(Tasks tasks, Block block, In volumes, In mask, In conductance, Out out) {
    const auto p = unpack_box(block);
    diffuse(p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
            volumes_of(conductance, 3, p.box), volumes_of(out, p.volumes, p.box), within(tasks, p.box.n[2]));
}

void checked_diffuse_in_place(Tasks tasks, Block block, Out volumes, Ints table, In conductance) {
    const auto p = unpack_box(block);
    float* data = volumes_of(volumes, p.volumes, p.box);
    const int* runs = shaped(table, {p.entries});
    Index last = p.box.plane() / 16 - 1;
    for (int n = 0; n < p.entries; last = runs[n++])
        require(runs[n] > last && runs[n] < (p.box.voxels() - p.box.plane()) / 16, "a run is out of place");
    diffuse_in_place(p, data, runs, volumes_of(conductance, 3, p.box), within(tasks, p.volumes));
}

void checked_difference_moments(Tasks tasks, Block block, In volumes, In mask, Out out) {
    const auto p = unpack_box(block);
    difference_moments(p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
                       shaped(out, {p.volumes, p.box.n[2], MOMENTS}), within(tasks, p.box.n[2]));
}

void checked_local_smoothness(Tasks tasks, Block block, In volumes, In mask, In wanted, Ints columns,
                              Out totals) {
    const auto p = unpack_box(block);
    local_smoothness(p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
                     volumes_of(wanted, 1, p.box), offsets_within(columns, p, 0),
                     volumes_of(totals, 6, p.box), within(tasks, p.box.n[2]));
}

void checked_conductance(Tasks tasks, Block block, In mask, In totals, Out out, Out wanted, Out counts) {
    const auto p = unpack<RateParams>(block);
    require(p.box.n[0] % 16 == 0, "the box is not padded along x");
    conductance(p, volumes_of(mask, 1, p.box), optional_volumes(totals, 6, p.box), volumes_of(out, 3, p.box),
                volumes_of(wanted, 1, p.box), shaped(counts, {1, p.box.n[2], 1}), within(tasks, p.box.n[2]));
}

void checked_autocorrelation(Tasks tasks, Block block, In volumes, In mask, In means, Ints offsets, Out out) {
    const auto p = unpack_box(block);
    autocorrelation(p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
                    shaped(means, {p.volumes}), offsets_within(offsets, p, -p.reach[2]),
                    shaped(out, {1, p.box.n[2], Index(p.volumes) * p.entries}),
                    within(tasks, (Index(p.volumes) + ACF_GROUP - 1) / ACF_GROUP * p.box.n[2]));
}

// Returns the tasks, after checking that they lie among those of a stage.
Tasks within(Tasks tasks, const StageParams& p) {
    require(p.out.first_plane == 0, "a stage takes a whole grid");
    return within(tasks, strips_of(p.out) * p.volumes);
}

void checked_smooth(Tasks tasks, Block block, In source, Out out) {
    const auto p = unpack<StageParams>(block);
    const Smooth stage = {p, volumes_of(source, p.volumes, p.out.shape),
                          volumes_of(out, p.volumes, p.out.shape)};
    run(stage, within(tasks, p));
}

// Returns the data of an image that may have a second channel, of weights.
const float* weighted_image(const In& image, int channels, const Shape& shape) {
    require(channels == 1 || channels == 2, "an image has one channel or two");
    return volumes_of(image, channels, shape);
}

void checked_weigh_voxels(Tasks tasks, Block block, In image, Out out) {
    const auto p = unpack<WeighParams>(block);
    const Shape& shape = p.stage.out.shape;
    const WeighVoxels stage = {p, weighted_image(image, p.channels, shape), volumes_of(out, 2, shape)};
    run(stage, within(tasks, p.stage));
}

void checked_pull_source(Tasks tasks, Block block, In master, In source, In poses, In field, Out warped,
                         Out weights) {
    const auto p = unpack_weighted<PullParams>(block);
    const Shape& shape = p.out.shape;
    float* values = volumes_of(warped, p.volumes, shape);
    pull_source(p, weighted_image(master, p.master_channels, shape),
                weighted_image(source, p.source_channels, p.source), shaped(poses, {p.volumes, 3, 4}),
                optional_volumes(field, 3, shape), values, volumes_of(weights, p.volumes, shape),
                within(tasks, strips_of(p.out) * p.volumes));
}

void checked_correlate_windows(Tasks tasks, Block block, In master, In warped, In weights, Out terms,
                               Out fit) {
    const auto p = unpack<CorrelationParams>(block);
    const Shape& shape = p.stage.out.shape;
    const Index count = p.stage.volumes;
    const CorrelateWindows stage = {p,
                                    weighted_image(master, p.master_channels, shape),
                                    volumes_of(warped, count, shape),
                                    volumes_of(weights, count, shape),
                                    volumes_of(terms, 3 * count, shape),
                                    optional_volumes(fit, 2 * count, shape)};
    run(stage, within(tasks, p.stage));
}

void checked_correlation_slope(Tasks tasks, Block block, In master, In warped, In terms, Out slope) {
    const auto p = unpack<CorrelationParams>(block);
    const Shape& shape = p.stage.out.shape;
    const Index count = p.stage.volumes;
    const CorrelationSlope stage = {p, weighted_image(master, p.master_channels, shape),
                                    volumes_of(warped, count, shape), volumes_of(terms, 3 * count, shape),
                                    volumes_of(slope, count, shape)};
    run(stage, within(tasks, p.stage));
}

void checked_pose_sums(Tasks tasks, Block block, In warped, In slope, In fit, Out out) {
    const auto p = unpack<StageParams>(block);
    const Shape& shape = p.out.shape;
    const Index count = p.volumes;
    const float* values = volumes_of(warped, count, shape);
    pose_sums(p, values, volumes_of(slope, count, shape), volumes_of(fit, 2 * count, shape),
              shaped(out, {count, strips_of(p.out), POSE_SUMS}), within(tasks, p));
}

void checked_steer_field(Tasks tasks, Block block, In warped, In slope, In field, Out momentum,
                         Out pressure) {
    const auto p = unpack<DeformParams>(block);
    const Shape& shape = p.stage.out.shape;
    const SteerField stage = {p,
                              volumes_of(warped, 1, shape),
                              volumes_of(slope, 1, shape),
                              volumes_of(field, 3, shape),
                              volumes_of(momentum, 3, shape),
                              volumes_of(pressure, 1, shape)};
    run(stage, within(tasks, p.stage));
}

void checked_advance_field(Tasks tasks, Block block, In field, In momentum, In pressure, Out out) {
    const auto p = unpack<DeformParams>(block);
    const Shape& shape = p.stage.out.shape;
    const AdvanceField stage = {p, volumes_of(field, 3, shape), volumes_of(momentum, 3, shape),
                                volumes_of(pressure, 1, shape), volumes_of(out, 3, shape)};
    run(stage, within(tasks, p.stage));
}

// Returns the data of an array that must hold a complex box for each pair of fields.
template <class T>
T* pairs_of(const Array<T>& array, const NoiseParams& p) {
    require_usable(p.box);
    for (int axis = 0; axis < 3; ++axis) require(p.grid.n[axis] <= p.box.n[axis], "the grid exceeds the box");
    return shaped(array, {p.pairs, p.box.n[2], p.box.n[1], 2 * p.box.n[0]});
}

void checked_draw_spectra(Tasks tasks, Block block, In amplitudes, Out out) {
    const auto p = unpack<NoiseParams>(block);
    draw_spectra(p, volumes_of(amplitudes, 1, p.box), pairs_of(out, p),
                 within(tasks, Index(p.pairs) * p.box.n[2]));
}

void checked_field_squares(Tasks tasks, Block block, In fields, Out out) {
    const auto p = unpack<NoiseParams>(block);
    require_usable(p.grid);
    field_squares(p, pairs_of(fields, p), shaped(out, {p.pairs, p.grid.n[2], 2}),
                  within(tasks, Index(p.pairs) * p.grid.n[2]));
}

void checked_grade_fields(Tasks tasks, Block block, In fields, In scales, In mask, In thresholds,
                          Array<short> out) {
    const auto p = unpack<NoiseParams>(block);
    require(p.thresholds > 0 && p.thresholds <= SHRT_MAX, "there are no thresholds, or too many");
    require(p.grid.plane() <= INT_MAX / 4, "the grid is too large");
    grade_fields(p, pairs_of(fields, p), shaped(scales, {p.pairs, 2}), volumes_of(mask, 1, p.grid),
                 shaped(thresholds, {p.thresholds}), volumes_of(out, 2 * Index(p.pairs), p.grid),
                 within(tasks, Index(p.pairs) * p.grid.n[2]));
}

void checked_largest_clusters(Tasks tasks, Block block, Array<const short> grades, Array<int> out) {
    const auto p = unpack<NoiseParams>(block);
    const Index fields = 2 * Index(p.pairs);
    const short* values = volumes_of(grades, fields, p.grid);
    require((p.grid.n[0] + 2.0) * (p.grid.n[1] + 2.0) * (p.grid.n[2] + 2.0) < INT_MAX,
            "the grid is too large");
    largest_clusters(p, values, shaped(out, {fields, p.thresholds, SIDES, 3}), within(tasks, fields));
}

// Deflates all the floats as one task, and leaves the number of bytes in `size`.
void checked_deflate_floats(Tasks, In floats, Array<unsigned char> bytes, Array<int> size) {
    const Index count = floats.shape[0];
    require(most_deflated_bytes(count) <= INT_MAX, "there are too many values");
    *shaped(size, {1}) =
        int(deflate_floats(shaped(floats, {count}), count, shaped(bytes, {most_deflated_bytes(count)})));
}

// Where fail() jumps to, and the message that it leaves. The kernels are built without exceptions.
thread_local std::jmp_buf way_out;
thread_local const char* problem_found;

// Calls one of the checking functions above with Python's arrays. Returns what was wrong, or null.
template <class... Arrays>
const char* call(void (*checked)(Tasks, Arrays...), const Described* arrays, Index count, Tasks tasks) {
    if (count != sizeof...(Arrays)) return "there is the wrong number of arrays";
    const std::tuple<Tasks, Arrays...> arguments{tasks, Arrays{*arrays++}...};
    [[maybe_unused]] const NoDenormals flushing;
    if (setjmp(way_out)) return problem_found;
    std::apply(checked, arguments);
    return nullptr;
}

}  // namespace

void fail(const char* problem) {
    problem_found = problem;
    std::longjmp(way_out, 1);
}

#define EXPORTED extern "C" __attribute__((visibility("default")))
// Exports a kernel as voxwarp_NAME(described arrays, how many, first task, end task).
#define EXPORT_AS(name, checked)                                                                   \
    EXPORTED const char* voxwarp_##name(const void* arrays, Index count, Index first, Index end) { \
        return call(checked, static_cast<const Described*>(arrays), count, {first, end});          \
    }
#define EXPORT(name) EXPORT_AS(name, checked_##name)

EXPORT_AS(sample_image, resample<sample_image>)
EXPORT_AS(sample_series, resample<sample_series>)
EXPORT_AS(vote_labels, resample<vote_labels>)
EXPORT_AS(sample_gaussian, resample<sample_gaussian>)
EXPORT(deflate_floats)
EXPORT(interleave)
EXPORT(filter_axis)
EXPORT(encode_directions)
EXPORT(turn_directions)
EXPORT(place_points)
EXPORT(pick_voxels)
EXPORT(weighted_sum)
EXPORT(sample_warp)
EXPORT(invert_warp)
EXPORT(refine_root)
EXPORT(jacobian)
EXPORT(diffuse)
EXPORT(diffuse_in_place)
EXPORT(difference_moments)
EXPORT(local_smoothness)
EXPORT(conductance)
EXPORT(autocorrelation)
EXPORT(smooth)
EXPORT(weigh_voxels)
EXPORT(pull_source)
EXPORT(correlate_windows)
EXPORT(correlation_slope)
EXPORT(pose_sums)
EXPORT(steer_field)
EXPORT(advance_field)
EXPORT(draw_spectra)
EXPORT(field_squares)
EXPORT(grade_fields)
EXPORT(largest_clusters)

// Returns the widest build that this CPU and its operating system can run: 0 for the baseline, 1 for AVX2,
// and 2 for AVX-512.
EXPORTED int voxwarp_vector_level() {
#ifdef __x86_64__
    unsigned a, b, c, d, saved;
    const auto has = [](unsigned found, unsigned wanted) { return (found & wanted) == wanted; };
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // which registers the system saves
    if (!has(saved, 0x6) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 0;
    return has(saved, 0xe6) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) ? 2 : 1;
#else
    return 0;
#endif
}
