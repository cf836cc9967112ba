// Resampling of volumes that are all sampled at the same points, with the volumes in the lanes.
//
// A point's weights are found once for a whole group of volumes. The group is interleaved, so that a row of
// taps is a few aligned loads. Neighbouring points share those loads, which would otherwise set the pace.
#include <array>

#include "../common/sampling.h"
#include "kernels.h"
#include "run.h"

namespace {

// An interleaved voxel is SERIES_GROUP floats. So a vector holds VOXELS voxels of a row, or else a voxel
// takes PARTS vectors. The registers have room for the sums of MOST_POINTS points, over MOST_VECTORS vectors
// of a row.
constexpr int VOXELS = LANES > SERIES_GROUP ? LANES / SERIES_GROUP : 1;
constexpr int PARTS = LANES < SERIES_GROUP ? SERIES_GROUP / LANES : 1;
constexpr int MOST_POINTS = LANES == 16 ? 4 : 2;
constexpr int MOST_VECTORS = LANES == 16 ? 6 : 5;

// The box of voxels that holds the taps of a few neighbouring points, with those points' weights and sums.
template <int POINTS>
struct SharedWindow {
    Vec sums[POINTS][PARTS];  // each point's value so far, in every volume of the group
    int lanes[POINTS];        // each point's lane in its run; the points are in the source's order along x
    // Bit n says that point n's taps start one voxel after the last point's, or for point 0 after `data`.
    int steps;
    int length[2];      // along y and z
    const float* data;  // the window's first column, in the group's first row and plane
    // The next three point into the tables of Taps, so their entries lie LANES apart.
    const int* jumps[2];                         // from `data` to each row and to each plane, in floats
    const float *across[POINTS], *rows[POINTS];  // each point's weights along x, and for each row
};

// Adds some planes of a window to each point's sums. STEPS is the window's `steps` as a constant, so the
// compiler knows which loads each point uses. One pass takes MOST_VECTORS vectors of each point's taps in a
// row, starting at vector DONE, and then calls the next pass if any are left.
template <int TAPS, int POINTS, int STEPS, int DONE = 0>
void add_planes(SharedWindow<POINTS>& window, int first_plane, int end_plane) {
    constexpr auto start = [](int point) { return __builtin_popcount(STEPS & ((2 << point) - 1)); };
    constexpr auto first_load = [=](int point) { return start(point) / VOXELS * PARTS + DONE; };
    constexpr auto end_load = [=](int point) { return (start(point) + TAPS + VOXELS - 1) / VOXELS * PARTS; };
    constexpr int END = std::min(end_load(POINTS - 1), first_load(POINTS - 1) + MOST_VECTORS);
    Vec column[POINTS][MOST_VECTORS];
    unrolled<POINTS, MOST_VECTORS>([&](int point, int n) VW_LAMBDA { column[point][n] = Vec{}; });
    VW_NO_UNROLL
    for (int k = first_plane; k < end_plane; ++k) {
        const float* plane = window.data + window.jumps[1][k * LANES];
        VW_NO_UNROLL
        for (int j = 0; j < window.length[0]; ++j) {
            const float* row = as_one_pointer(plane + window.jumps[0][j * LANES]);
            Vec weight[POINTS];
            unrolled<POINTS>([&](int point) VW_LAMBDA {
                weight[point] = window.rows[point][(k * (TAPS + 2) + j) * LANES] - Vec{};
            });
            VW_UNROLL
            for (int n = DONE; n < END; ++n) {
                const Vec taps = in_register(load<Vec>(row + n * LANES));
                unrolled<POINTS>([&](int point) VW_LAMBDA {
                    const int own = n - first_load(point);
                    if (own >= 0 && own < MOST_VECTORS && n < end_load(point))
                        column[point][own] += weight[point] * taps;
                });
            }
        }
    }
    // The columns are now summed over y and z, so weigh them along x. A vector may hold two voxels.
    const Flags is_first = each_lane([](int lane) { return float(lane); }) < float(SERIES_GROUP);
    unrolled<POINTS, MOST_VECTORS>([&](int point, int own) VW_LAMBDA {
        const int n = first_load(point) + own;
        if (n >= end_load(point)) return;
        const float* weight = window.across[point] + (n / PARTS * VOXELS - start(point)) * LANES;
        const Vec first = weight[0] - Vec{}, last = weight[(VOXELS - 1) * LANES] - Vec{};
        window.sums[point][n % PARTS] += (is_first ? first : last) * column[point][own];
    });
    if constexpr (DONE + MOST_VECTORS < TAPS * PARTS / VOXELS)
        add_planes<TAPS, POINTS, STEPS, DONE + MOST_VECTORS>(window, first_plane, end_plane);
}

// Returns a table of add_planes for every value of `steps`. Where a vector holds only one voxel, bit 0 is
// never set, so no code is made for it.
template <int TAPS, int POINTS, int... STEPS>
constexpr auto passes_by_steps(std::integer_sequence<int, STEPS...>) {
    return std::array{add_planes<TAPS, POINTS, (VOXELS > 1 ? STEPS : STEPS & ~1)>...};
}

// The taps and weights of a run's points, in one group of volumes. The weights have a border of zeros, for
// the taps of a shared window that only other points need.
template <int TAPS>
class Taps {
  public:
    VW_INLINE Taps(const ImageParams& p, const Position<Vec>& at, const float* group) : group_(group) {
        const Shape& shape = p.source;
        Vec weight[3][TAPS];
        for (int axis = 0; axis < 3; ++axis) {
            const AxisIndex<Vec> index = at.index(shape, axis, Edge::repeat);
            weigh(p.weights, index.fraction, false, weight[axis]);
            first_[axis] = __builtin_convertvector(index.cell, Flags) - (TAPS / 2 - 1);
        }
        for (Vec& along_y : weight[1]) along_y *= HEADROOM;
        const auto tap = [&](int axis, int n) { return n >= 0 && n < TAPS ? weight[axis][n] : Vec{}; };
        unrolled<TAPS + 2>([&](int i) VW_LAMBDA { across_[i] = tap(0, i - 1); });
        unrolled<TAPS + 2, TAPS + 2>([&](int k, int j)
                                         VW_LAMBDA { rows_[k][j] = tap(2, k - 1) * tap(1, j - 1); });
        const int row = interleaved_width(shape) * SERIES_GROUP, stride[2] = {row, row * shape.n[1]};
        unrolled<2, TAPS + 1>([&](int axis, int n) VW_LAMBDA {
            jumps_[axis][n] = stride[axis] * clamp(first_[axis + 1] + n, 0, shape.n[axis + 1] - 1);
        });
    }

    // Sets the wanted points' values, which are shaped (point, volume) and still scaled by HEADROOM. As many
    // points as possible share each window: MOST_POINTS, or else two, or else one.
    VW_INLINE void sample(Flags wanted, float* values) const {
        SharedWindow<MOST_POINTS> windows[LANES / MOST_POINTS], *end = windows;
        for (int lane = 0; lane < LANES;) {
            if (!wanted[lane])
                ++lane;
            else if (set_up(*end, lane))
                lane += MOST_POINTS, ++end;
            else if (MOST_POINTS > 2 && sample_now<2>(lane, values))
                lane += 2;
            else
                sample_now<1>(lane++, values);
        }
        // A few planes at a time, so that each window finds most of its rows in the first cache.
        constexpr int DEEPEST_PASS = TAPS > 6 ? TAPS / 2 : TAPS;
        for (int plane = 0; plane < TAPS; plane += DEEPEST_PASS) {
            for (auto* window = windows; window < end; ++window)
                add(*window, plane, plane + DEEPEST_PASS < TAPS ? plane + DEEPEST_PASS : window->length[1]);
        }
        for (auto* window = windows; window < end; ++window) finish(*window, values);
    }

  private:
    // Samples the POINTS points from `lane` on through one window. Returns false if they cannot share one.
    template <int POINTS>
    VW_INLINE bool sample_now(int lane, float* values) const {
        SharedWindow<POINTS> window;
        if (!set_up(window, lane)) return false;
        add(window, 0, window.length[1]), finish(window, values);
        return true;
    }

    // Sets up a window for the POINTS points from `lane` on. Returns false if the run has too few points
    // left, or if they are not near enough to share a window.
    template <int POINTS>
    VW_INLINE bool set_up(SharedWindow<POINTS>& window, int lane) const {
        const int last = lane + POINTS - 1;
        if (last >= LANES) return false;
        const int from = first_[0][lane] <= first_[0][last] ? lane : last;
        const int column = first_[0][from] & -VOXELS;
        auto& lanes = window.lanes;
        int before = column, start[2];
        unsigned longest_step = 0;  // all steps or-ed together, so over 1 if any is long or backwards
        window.steps = 0;
        unrolled<POINTS>([&](int point) VW_LAMBDA {
            lanes[point] = from == lane ? lane + point : last - point;
            const unsigned step = first_[0][lanes[point]] - before;
            window.steps |= step << point, longest_step |= step, before += step;
        });
        unrolled<2>([&](int axis) VW_LAMBDA {
            const Flags& first = first_[axis + 1];
            int lowest = lane, most = first[lane];
            for (int other : lanes)
                lowest = first[other] < first[lowest] ? other : lowest, most = std::max(most, first[other]);
            start[axis] = first[lowest], longest_step |= most - start[axis];
            window.length[axis] = TAPS + most - start[axis];
            window.jumps[axis] = reinterpret_cast<const int*>(jumps_[axis]) + lowest;
        });
        if (longest_step > 1) return false;
        window.data = group_ + (column + SERIES_PAD) * SERIES_GROUP;
        unrolled<POINTS>([&](int point) VW_LAMBDA {
            const int own = lanes[point];
            for (Vec& sum : window.sums[point]) sum = Vec{};
            window.across[point] = reinterpret_cast<const float*>(&across_[1]) + own;
            const Vec* rows = &rows_[1 + start[1] - first_[2][own]][1 + start[0] - first_[1][own]];
            window.rows[point] = reinterpret_cast<const float*>(rows) + own;
        });
        return true;
    }

    // Adds some planes of a window to its sums, with the code that was compiled for its steps.
    template <int POINTS>
    static VW_INLINE void add(SharedWindow<POINTS>& window, int first_plane, int end_plane) {
        static constexpr auto PASSES =
            passes_by_steps<TAPS, POINTS>(std::make_integer_sequence<int, 1 << POINTS>());
        PASSES[window.steps](window, first_plane, end_plane);
    }

    // Stores a window's sums as its points' values. Where a vector holds two voxels, its halves are added
    // first.
    template <int POINTS>
    static VW_INLINE void finish(SharedWindow<POINTS>& window, float* values) {
        unrolled<POINTS>([&](int point) VW_LAMBDA {
            auto& sums = window.sums[point];
            if constexpr (VOXELS > 1) sums[0] += swapped<SERIES_GROUP % LANES>(sums[0]);
            __builtin_memcpy(values + window.lanes[point] * SERIES_GROUP, sums, sizeof(float) * SERIES_GROUP);
        });
    }

    const float* const group_;
    // Each point's first tap along each axis; and the distance in floats to each of its rows and planes.
    // Rows and planes beyond a face repeat the edge.
    Flags first_[3], jumps_[2][TAPS + 1];
    // The weights along x; and each row's weight, which is that along z times that along y.
    Vec across_[TAPS + 2], rows_[TAPS + 2][TAPS + 2];
};

// Transposes the 4 by 4 matrix that the four vectors make in each group of four lanes.
VW_INLINE void transpose_fours(Vec (&rows)[4]) {
    unrolled<2>([&](int) VW_LAMBDA {
        const Vec a = rows[0], b = rows[1], c = rows[2], d = rows[3];
        rows[0] = in_fours<0>(a, b), rows[1] = in_fours<0>(c, d);
        rows[2] = in_fours<1>(a, b), rows[3] = in_fours<1>(c, d);
    });
}

typedef float Results[LANES][SERIES_GROUP];  // of a run: (point, volume)

// Calls body(volume of the group, its value at each point) for the group's first `count` volumes.
template <class Body>
VW_INLINE void for_each_volume(const Results& results, int count, Body body) {
    const float* fours[LANES / 4];
    unrolled<LANES / 4>([&](int n) VW_LAMBDA { fours[n] = results[4 * n]; });
    for (int first = 0; first < count; first += 4) {
        Vec values[4];
        unrolled<4>([&](int n) VW_LAMBDA { values[n] = load_fours(fours, n * SERIES_GROUP + first); });
        transpose_fours(values);
        unrolled<4>([&](int n) VW_LAMBDA {
            if (first + n < count) body(first + n, values[n]);
        });
    }
}

// Resamples one run of the output in every volume of one group, and writes the results.
template <int TAPS>
void sample_run(const Run& run, const ImageParams& p, const ImageArrays& arrays, int group) {
    const int first_volume = group * SERIES_GROUP, count = std::min(SERIES_GROUP, p.volumes - first_volume);
    if (fill_if_masked(run, p, arrays, first_volume, first_volume + count)) return;
    const Position<Vec> at = position_in_source(run, p, arrays, first_volume);
    const Flags inside = run.real & at.inside(p.source, p.margin);
    alignas(Vec) Results results;
    unrolled<SERIES_GROUP>([&](int n) VW_LAMBDA { store(&results[0][0] + n * LANES, Vec{}); });
    if (any(inside)) {
        const Index volume = Index(interleaved_width(p.source)) * p.source.n[1] * p.source.n[2];
        Taps<TAPS>(p, at, arrays.source + first_volume * volume).sample(inside, &results[0][0]);
    }
    for_each_volume(results, count, [&](int n, Vec values) VW_LAMBDA {
        write_image(run, p, arrays, first_volume + n, inside, values * (1 / HEADROOM));
    });
}

}  // namespace

void interleave(const ImageParams& p, const float* volumes, float* out, Tasks tasks) {
    const Shape& shape = p.source;
    const int width = interleaved_width(shape);
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const int first = int(task / shape.n[2]) * SERIES_GROUP, z = int(task % shape.n[2]);
        const float* planes[SERIES_GROUP];  // the last volume fills up a group
        for (int n = 0; n < SERIES_GROUP; ++n)
            planes[n] = volumes + std::min(first + n, p.volumes - 1) * shape.voxels() + z * shape.plane();
        float* to = out + task * shape.n[1] * width * SERIES_GROUP;
        for (int y = 0; y < shape.n[1]; ++y) {
            for (int x = 0; x < width; ++x) {
                const Index voxel = shape.at(clamp(x - SERIES_PAD, 0, shape.n[0] - 1), y, 0);
                for (const float* plane : planes) *to++ = plane[voxel];
            }
        }
    }
}

void sample_series(const ImageParams& p, const ImageArrays& arrays, Tasks tasks) {
    for_each_task(tasks, p.weights, [&](Index task, auto taps) {
        for_each_run(p.out, task % p.out.strips(),
                     [&](const Run& run) { sample_run<taps()>(run, p, arrays, int(task / p.out.strips())); });
    });
}
