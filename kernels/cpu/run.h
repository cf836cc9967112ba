// A run of output voxels along x, one in each lane. With two or four taps to an axis, fetching each lane's
// own voxels costs less than setting up a tile's window.
#pragma once
#include <algorithm>
#include <climits>

#include "../common/sampling.h"
#include "lanes.h"

struct Run {
    typedef Vec Lanes;

    Vec index[3];  // x, y and z of each voxel
    Flags real;    // a run may hang over the end of its row

    VW_INLINE Run(const Output& out, int x, int y, int z)
        : first_(out.shape.at(x, y, z)), length_(std::min(LANES, out.shape.n[0] - x)) {
        const Vec lanes = each_lane([](int lane) { return float(lane); });
        index[0] = float(x) + lanes, index[1] = float(y) - Vec{},
        index[2] = float(z + out.first_plane) - Vec{};
        real = lanes < float(length_);
    }

    VW_INLINE Vec read(const float* volume) const {
        return length_ == LANES ? load<Vec>(volume + first_) : load_first(volume + first_, length_);
    }

    VW_INLINE void write(float* volume, Vec lanes) const {
        length_ == LANES ? store(volume + first_, lanes) : store_first(volume + first_, lanes, length_);
    }

    static bool can_sample(const Shape& shape, const Weights& table) {
        return table.taps == 2 && shape.n[0] > 1 && shape.voxels() < INT_MAX - LANES;
    }

    template <int TAPS, int CHANNELS>
    static VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                                 const Position<Vec>& at, Edge edge, Flags wanted, Vec (&values)[CHANNELS]) {
        for (Vec& value : values) value = Vec{};
        if (!any(wanted)) return;
        const int stride[3] = {1, shape.n[0], int(shape.plane())};
        Vec weight[3][2];
        Flags corner = {}, nearest = {}, between = {};  // the first two count voxels from the volume's start
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            // At a face the pair of voxels moves inwards, and all the weight goes to the outer one.
            const AxisIndex<Vec> along = at.index(shape, axis, edge);
            const Vec cell = clamp(along.cell, 0.0f, float(std::max(shape.n[axis] - 2, 0)));
            weigh(table,
                  along.cell == cell && shape.n[axis] > 1 ? along.fraction
                  : along.cell > cell                     ? 1.0f
                                                          : Vec{},
                  false, weight[axis]);
            const Flags start = __builtin_convertvector(cell, Flags) * stride[axis];
            corner += start, nearest += weight[axis][0] == 0.0f ? start + stride[axis] : start;
            between |= (weight[axis][0] != 0.0f) & (weight[axis][1] != 0.0f);
        }
        for (Vec& along_x : weight[0]) along_x *= HEADROOM;
        const bool on_voxels = !any(wanted & between);
        const Places places(on_voxels ? nearest : corner);
        const int row = shape.n[1] > 1 ? stride[1] : 0, plane = shape.n[2] > 1 ? stride[2] : 0;
        VW_UNROLL
        for (int c = 0; c < CHANNELS; ++c, data += shape.voxels()) {
            if (on_voxels) {
                values[c] = gather(data, places);
            } else {
                VW_UNROLL
                for (int n = 0; n < 4; ++n) {
                    Vec left, right;
                    gather_pairs(data + (n & 1) * row + (n >> 1) * plane, places, left, right,
                                 std::make_integer_sequence<int, LANES / 2>());
                    values[c] +=
                        weight[1][n & 1] * weight[2][n >> 1] * (weight[0][0] * left + weight[0][1] * right);
                }
                values[c] *= 1 / HEADROOM;
            }
            values[c] = wanted ? values[c] : 0.0f;
        }
    }

  protected:
    // Where each lane's voxel lies in a volume. Plain loads fetch them, since many CPUs' gathers are slow.
    struct Places {
        int of_lane[LANES];
        bool consecutive;

        VW_INLINE Places(Flags places) {
            const Vec lanes = each_lane([](int lane) { return float(lane); });
            consecutive = !any(places - places[0] != __builtin_convertvector(lanes, Flags));
            __builtin_memcpy(of_lane, &places, sizeof places);
            __asm__("" : "+m"(of_lane));  // taking lanes out of a register is slower than loading them
        }
        VW_INLINE int operator[](int lane) const { return of_lane[lane]; }
    };

    static VW_INLINE Vec gather(const float* data, const Places& places) {
        if (places.consecutive) return load<Vec>(data + places[0]);
        return each_lane([&](int lane) { return data[places[lane]]; });
    }

    // Each lane's voxel, and the next along x.
    template <int... HALF>
    static VW_INLINE void gather_pairs(const float* data, const Places& places, Vec& left, Vec& right,
                                       std::integer_sequence<int, HALF...>) {
        if (places.consecutive) {
            left = load<Vec>(data + places[0]), right = load<Vec>(data + places[0] + 1);
            return;
        }
        typedef double Pairs __attribute__((vector_size(sizeof(Vec))));
        const auto pair = [&](int lane) {
            double both;
            __builtin_memcpy(&both, data + places[lane], sizeof both);
            return both;
        };
        unzip(Vec(Pairs{pair(HALF)...}), Vec(Pairs{pair(LANES / 2 + HALF)...}), left, right);
    }

  private:
    const Index first_;
    const int length_;
};

// Four taps along x are one short load. Each quarter of a run's points sums its sixteen rows side by side.
struct CubicRun : Run {
    static bool can_sample(const Shape& shape, const Weights& table) {
        return table.taps == 4 && !table.interpolates && shape.voxels() < INT_MAX - LANES &&
               std::min({shape.n[0], shape.n[1], shape.n[2]}) >= 4;
    }

    template <int TAPS>
    static VW_INLINE void sample(const float* data, const Shape& shape, const Weights& table,
                                 const Position<Vec>& at, Edge edge, Flags wanted, Vec (&values)[1]) {
        values[0] = Vec{};
        if (!any(wanted)) return;
        const int stride[3] = {1, shape.n[0], int(shape.plane())};
        Vec weight[3][4];
        Flags corner = {};
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            const AxisIndex<Vec> along = at.index(shape, axis, edge);
            const Vec first = clamp(along.cell - 1.0f, 0.0f, float(shape.n[axis] - 4));
            weigh(table, along.fraction, false, weight[axis]);
            if (any(wanted & (first != along.cell - 1.0f))) fold(weight[axis], along.cell - 1.0f - first);
            corner += __builtin_convertvector(first, Flags) * stride[axis];
        }
        for (Vec& along_y : weight[1]) along_y *= HEADROOM;
        const Places places(corner);
        const auto all = std::make_integer_sequence<int, LANES>();
        const Vec rows[4] = {
            quarter<0>(data, stride, places, weight, all), quarter<1>(data, stride, places, weight, all),
            quarter<2>(data, stride, places, weight, all), quarter<3>(data, stride, places, weight, all)};
        const Vec sum =
            added_pairs(added_pairs(rows[0], rows[1], all), added_pairs(rows[2], rows[3], all), all);
        values[0] = wanted ? sum * (1 / HEADROOM) : 0.0f;
    }

  private:
    // The taps start `beyond` voxels from the four that are read, and those past a face repeat it.
    static void fold(Vec (&weight)[4], Vec beyond) {
        Vec folded[4] = {};
        for (int tap = 0; tap < 4; ++tap) {
            const Vec place = clamp(beyond + float(tap), 0.0f, 3.0f);
            for (int n = 0; n < 4; ++n) folded[n] += place == float(n) ? weight[tap] : 0.0f;
        }
        for (int n = 0; n < 4; ++n) weight[n] = folded[n];
    }

    // For point N of each four: its taps along x, summed over y and z, and weighted.
    template <int N, int... LANE>
    static VW_INLINE Vec quarter(const float* data, const int (&stride)[3], const Places& places,
                                 const Vec (&weight)[3][4], std::integer_sequence<int, LANE...>) {
        const auto spread = [](Vec v) VW_LAMBDA { return picked<LANE / 4 * 4 + N...>(v, v); };
        const float* from[LANES / 4];
        unrolled<LANES / 4>([&](int four)
                                VW_LAMBDA { from[four] = as_one_pointer(data + places[4 * four + N]); });
        Vec sum = {};
        unrolled<4>([&](int k) VW_LAMBDA {
            Vec plane = {};
            unrolled<4>([&](int j) VW_LAMBDA {
                plane += spread(weight[1][j]) * load_fours(from, Index(k) * stride[2] + Index(j) * stride[1]);
            });
            sum += spread(weight[2][k]) * plane;
        });
        const Vec(&x)[4] = weight[0];
        const Vec low = picked<LANE / 4 * 4 + N + LANE % 2 * LANES...>(x[0], x[1]);
        const Vec high = picked<LANE / 4 * 4 + N + LANE % 2 * LANES...>(x[2], x[3]);
        return sum * picked<LANE + LANE / 2 % 2 * LANES...>(low, high);
    }

    // In each four lanes: the two sums of neighbours in `a`, then those in `b`.
    template <int... LANE>
    static VW_INLINE Vec added_pairs(Vec a, Vec b, std::integer_sequence<int, LANE...>) {
        return picked<LANE / 4 * 4 + LANE % 2 * 2 + LANE / 2 % 2 * LANES...>(a, b) +
               picked<LANE / 4 * 4 + LANE % 2 * 2 + 1 + LANE / 2 % 2 * LANES...>(a, b);
    }
};

// Fills a run that a mask leaves out, for some volumes, and says whether it was one.
VW_INLINE bool fill_if_masked(const Run& run, const ImageParams& p, const ImageArrays& arrays, Index first,
                              Index end) {
    if (!arrays.shifts || any(run.real & (run.read(arrays.shifts) != FAR_AWAY))) return false;
    for (Index volume = first; volume < end; ++volume)
        run.write(arrays.out + volume * p.out.shape.voxels(), p.fill - Vec{});
    return true;
}

template <class Body>
VW_INLINE void for_each_run(const Output& out, Index strip_number, Body body) {
    const Strip strip(out, strip_number);
    for (int z = strip.first_plane; z < strip.end_plane; ++z) {
        for (int y = strip.first_row; y < strip.end_row; ++y) {
            for (int x = 0; x < out.shape.n[0]; x += LANES) body(Run(out, x, y, z));
        }
    }
}
