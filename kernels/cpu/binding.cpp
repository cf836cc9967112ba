// The Python boundary. Types, contiguity and sizes are checked here, so the loops need not.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include <climits>
#include <cstring>
#include <initializer_list>
#include <stdexcept>

#include "../common/filter.h"
#include "../common/sampling.h"
#include "../common/smoothness.h"
#include "kernels.h"

namespace nb = nanobind;

namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using In = Array<const float>;
using Out = Array<float>;
using Ints = Array<const int>;
using Block = Array<const unsigned char>;

constexpr int LONGEST_AXIS = 1 << 24;  // float32 counts exactly up to here

void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class Params>
Params unpack(const Block& block) {
    Params params;
    require(block.size() == sizeof params, "the parameter block has the wrong size");
    std::memcpy(&params, block.data(), sizeof params);
    return params;
}

template <class T>
T* shaped(const Array<T>& array, std::initializer_list<Index> shape) {
    require(array.ndim() == shape.size(), "an array has the wrong number of axes");
    size_t axis = 0;
    for (Index size : shape) require(Index(array.shape(axis++)) == size, "an array has the wrong shape");
    return array.data();
}

void require_usable(const Shape& shape) {
    for (int size : shape.n) require(size > 0 && size <= LONGEST_AXIS, "an axis is empty or too long");
}

template <class T>
T* volumes_of(const Array<T>& array, Index count, const Shape& shape) {
    require_usable(shape);
    return shaped(array, {count, shape.n[2], shape.n[1], shape.n[0]});
}

template <class T>
T* interleaved(const Array<T>& array, const ImageParams& p) {
    require_usable(p.source);
    require(Index(interleaved_width(p.source)) * p.source.n[1] * p.source.n[2] <= INT_MAX / SERIES_GROUP,
            "the volumes are too large to interleave");
    const Index groups = (Index(p.volumes) + SERIES_GROUP - 1) / SERIES_GROUP;
    return shaped(array, {groups, p.source.n[2], p.source.n[1], interleaved_width(p.source), SERIES_GROUP});
}

const float* optional_volumes(const In& array, Index count, const Shape& shape) {
    return array.is_valid() ? volumes_of(array, count, shape) : nullptr;
}

Index strips_of(const Output& out) {
    for (int size : {out.strip_rows, out.strip_planes})
        require(size > 0 && size <= LONGEST_AXIS, "strips are empty");
    require(out.first_plane >= 0 && out.first_plane <= LONGEST_AXIS, "the slab lies outside any grid");
    return out.strips();
}

Tasks tasks_within(Index first, Index end, Index count) {
    require(0 <= first && first <= end && end <= count, "the tasks lie outside the work");
    return {first, end};
}

template <class Params>
Params unpack_weighted(const Block& block) {
    const auto p = unpack<Params>(block);
    const int taps = p.weights.taps;
    require(taps == 2 || taps == 4 || taps == 6 || taps == 10, "no kernel has that many taps");
    return p;
}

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

// Intel's CPUs take a hundred cycles over a denormal, and the far field of a warp is full of
// them. They count as zero here, as they do on a GPU.
struct NoDenormals {
#ifdef __x86_64__
    static constexpr unsigned FLUSH_RESULTS = 0x8000, FLUSH_INPUTS = 0x40;
    const unsigned saved = _mm_getcsr();

    NoDenormals() { _mm_setcsr(saved | FLUSH_RESULTS | FLUSH_INPUTS); }
    ~NoDenormals() { _mm_setcsr(saved); }
#endif
};

// Every argument has been checked by the time this runs.
template <class Kernel, class... Arguments>
void without_gil(Kernel kernel, const Arguments&... arguments) {
    nb::gil_scoped_release released;
    [[maybe_unused]] const NoDenormals flushing;
    kernel(arguments...);
}

void bind_images(nb::module_& m) {
    const auto exact = nb::arg().noconvert();
    const auto optional = nb::arg().noconvert().none();
    const auto bind_resampler = [&](const char* name,
                                    void (*kernel)(const ImageParams&, const ImageArrays&, Tasks)) {
        m.def(
            name,
            [kernel](Block block, In source, In per_volume, In offsets, In shifts, In scale, Out out,
                     Index first, Index end) {
                const auto p = unpack_weighted<ImageParams>(block);
                const bool grouped = kernel == sample_series;
                const ImageArrays arrays = {
                    grouped ? interleaved(source, p) : volumes_of(source, p.volumes, p.source),
                    shaped(per_volume, {p.volumes, sizeof(VolumeParams) / sizeof(float)}),
                    optional_volumes(offsets, 3, p.out.shape),
                    optional_volumes(shifts, 1, p.out.shape),
                    optional_volumes(scale, 1, p.out.shape),
                    volumes_of(out, p.volumes, p.out.shape)};
                without_gil(kernel, p, arrays,
                            tasks_within(first, end, strips_of(p.out) * Index(source.shape(0))));
            },
            exact, exact, exact, optional, optional, optional, exact, exact, exact);
    };
    bind_resampler("sample_image", sample_image);
    bind_resampler("sample_series", sample_series);
    bind_resampler("vote_labels", vote_labels);
    bind_resampler("sample_gaussian", sample_gaussian);
    m.def(
        "interleave",
        [](Block block, In source, Out out, Index first, Index end) {
            const auto p = unpack<ImageParams>(block);
            float* result = interleaved(out, p);
            without_gil(interleave, p, volumes_of(source, p.volumes, p.source), result,
                        tasks_within(first, end, Index(out.shape(0)) * p.source.n[2]));
        },
        exact, exact, exact, exact, exact);
    m.def(
        "filter_axis",
        [](Block block, In source, Out out, Index first, Index end) {
            const auto p = unpack<FilterParams>(block);
            require(p.axis >= 0 && p.axis < 3 && p.radius >= 0 && p.radius <= MAX_RADIUS, "no such filter");
            for (int pad : p.pad) require(pad >= 0 && pad <= LONGEST_REACH, "the padding is too wide");
            require(p.axis == 0 || p.pad[0] == 0, "only a filter along x can pad along x");
            const float* volumes = volumes_of(source, p.volumes, p.source);
            without_gil(filter_axis, p, volumes, volumes_of(out, p.volumes, padded_shape(p)),
                        tasks_within(first, end, Index(p.volumes) * padded_shape(p).n[2]));
        },
        exact, exact, exact, exact, exact);
}

void bind_warps(nb::module_& m) {
    const auto exact = nb::arg().noconvert();
    const auto optional = nb::arg().noconvert().none();
    m.def(
        "weighted_sum",
        [](Block block, In one, In other, Out out, Out largest, Index first, Index end) {
            const auto p = unpack<SumParams>(block);
            float* result = volumes_of(out, 1, p.out.shape);
            without_gil(weighted_sum, p, volumes_of(one, 1, p.out.shape),
                        optional_volumes(other, 1, p.out.shape), result,
                        shaped(largest, {1, strips_of(p.out), 1}),
                        tasks_within(first, end, strips_of(p.out)));
        },
        exact, exact, optional, exact, exact, exact, exact);
    m.def(
        "sample_warp",
        [](Block block, In field, In offsets, Out out, Index first, Index end) {
            const auto p = unpack_weighted<WarpParams>(block);
            float* result = volumes_of(out, 3, p.out.shape);
            require(p.lone_channel >= 0 && p.lone_channel <= 3, "a field has no such channel");
            without_gil(sample_warp, p, volumes_of(field, 3, p.field),
                        optional_volumes(offsets, 3, p.out.shape), result,
                        tasks_within(first, end, strips_of(p.out)));
        },
        exact, exact, optional, exact, exact, exact);
    m.def(
        "invert_warp",
        [](Block block, In field, In offsets, Out out, Out tallies, Index first, Index end) {
            const auto p = unpack_weighted<WarpParams>(block);
            float* result = volumes_of(out, 3, p.out.shape);
            without_gil(invert_warp, p, volumes_of(field, 3, p.field),
                        optional_volumes(offsets, 3, p.out.shape), result,
                        shaped(tallies, {1, strips_of(p.out), 3}),
                        tasks_within(first, end, strips_of(p.out)));
        },
        exact, exact, optional, exact, exact, exact, exact);
    m.def(
        "refine_root",
        [](Block block, In root, In square, Out out, Out tallies, Index first, Index end) {
            const auto p = unpack_weighted<WarpParams>(block);
            float* result = volumes_of(out, 3, p.out.shape);
            require(std::memcmp(&p.field, &p.out.shape, sizeof(Shape)) == 0,
                    "a root lies on its square's grid");
            without_gil(refine_root, p, volumes_of(root, 3, p.field), volumes_of(square, 3, p.field), result,
                        shaped(tallies, {1, strips_of(p.out), 3}),
                        tasks_within(first, end, strips_of(p.out)));
        },
        exact, exact, exact, exact, exact, exact, exact);
    m.def(
        "jacobian",
        [](Block block, In field, Out out, Out folds, Index first, Index end) {
            const auto p = unpack<JacobianParams>(block);
            int channels = 0;
            for (int slot : p.slot) channels += slot >= 0;
            for (int slot : p.slot) require(slot < channels, "a functional has no output channel");
            float* result = volumes_of(out, channels, p.out.shape);
            require(p.out.shape.n[0] == p.field.n[0] && p.out.shape.n[1] == p.field.n[1] &&
                        p.out.first_plane >= 0 && Index(p.out.first_plane) + p.out.shape.n[2] <= p.field.n[2],
                    "the maps are not a slab of the field's grid");
            without_gil(jacobian, p, volumes_of(field, 3, p.field), result,
                        shaped(folds, {1, strips_of(p.out), 1}), tasks_within(first, end, strips_of(p.out)));
        },
        exact, exact, exact, exact, exact, exact);
}

void bind_smoothness(nb::module_& m) {
    const auto exact = nb::arg().noconvert();
    m.def(
        "diffuse",
        [](Block block, In volumes, In mask, In conductance, Out out, Index first, Index end) {
            const auto p = unpack_box(block);
            without_gil(diffuse, p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
                        volumes_of(conductance, 3, p.box), volumes_of(out, p.volumes, p.box),
                        tasks_within(first, end, p.box.n[2]));
        },
        exact, exact, exact, exact, exact, exact, exact);
    m.def(
        "diffuse_in_place",
        [](Block block, Out volumes, Ints table, In conductance, Index first, Index end) {
            const auto p = unpack_box(block);
            float* data = volumes_of(volumes, p.volumes, p.box);
            const int* runs = shaped(table, {p.entries});
            Index last = p.box.plane() / 16 - 1;
            for (int n = 0; n < p.entries; last = runs[n++])
                require(runs[n] > last && runs[n] < (p.box.voxels() - p.box.plane()) / 16,
                        "a run is out of place");
            without_gil(diffuse_in_place, p, data, runs, volumes_of(conductance, 3, p.box),
                        tasks_within(first, end, p.volumes));
        },
        exact, exact, exact, exact, exact, exact);
    m.def(
        "difference_moments",
        [](Block block, In volumes, In mask, Out out, Index first, Index end) {
            const auto p = unpack_box(block);
            without_gil(difference_moments, p, volumes_of(volumes, p.volumes, p.box),
                        volumes_of(mask, 1, p.box), shaped(out, {p.volumes, p.box.n[2], MOMENTS}),
                        tasks_within(first, end, p.box.n[2]));
        },
        exact, exact, exact, exact, exact, exact);
    m.def(
        "local_smoothness",
        [](Block block, In volumes, In mask, In wanted, Ints columns, Out totals, Index first, Index end) {
            const auto p = unpack_box(block);
            without_gil(local_smoothness, p, volumes_of(volumes, p.volumes, p.box),
                        volumes_of(mask, 1, p.box), volumes_of(wanted, 1, p.box),
                        offsets_within(columns, p, 0), volumes_of(totals, 6, p.box),
                        tasks_within(first, end, p.box.n[2]));
        },
        exact, exact, exact, exact, exact, exact, exact, exact);
    m.def(
        "conductance",
        [](Block block, In mask, In totals, Out out, Out wanted, Out counts, Index first, Index end) {
            const auto p = unpack<RateParams>(block);
            require(p.box.n[0] % 16 == 0, "the box is not padded along x");
            without_gil(conductance, p, volumes_of(mask, 1, p.box), optional_volumes(totals, 6, p.box),
                        volumes_of(out, 3, p.box), volumes_of(wanted, 1, p.box),
                        shaped(counts, {1, p.box.n[2], 1}), tasks_within(first, end, p.box.n[2]));
        },
        exact, exact, nb::arg().noconvert().none(), exact, exact, exact, exact, exact);
    m.def(
        "autocorrelation",
        [](Block block, In volumes, In mask, In means, Ints offsets, Out out, Index first, Index end) {
            const auto p = unpack_box(block);
            without_gil(
                autocorrelation, p, volumes_of(volumes, p.volumes, p.box), volumes_of(mask, 1, p.box),
                shaped(means, {p.volumes}), offsets_within(offsets, p, -p.reach[2]),
                shaped(out, {1, p.box.n[2], Index(p.volumes) * p.entries}),
                tasks_within(first, end, (Index(p.volumes) + ACF_GROUP - 1) / ACF_GROUP * p.box.n[2]));
        },
        exact, exact, exact, exact, exact, exact, exact, exact);
}

// How many of the builds past the baseline this CPU can run: AVX2, then AVX-512.
int vector_level() {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 2 : 1;
#else
    return 0;
#endif
}

}  // namespace

// The extra level expands MODULE_NAME before nanobind pastes it into symbols.
#define DEFINE_MODULE(name) NB_MODULE(name, m)

DEFINE_MODULE(MODULE_NAME) {
    bind_images(m);
    bind_warps(m);
    bind_smoothness(m);
    m.def("vector_level", vector_level);
}
