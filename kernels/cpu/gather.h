// Interpolation of one point in each lane, by fetching that lane's own voxels.
//
// With two or four taps to an axis, this costs less than setting up a tile's window. Plain loads fetch the
// voxels, since many CPUs' gather instructions are slow. LinearTaps and CubicTaps are used alike: ask
// can_sample() first, call find() once for the points, and then read() for each channel.
#pragma once
#include <algorithm>
#include <climits>

#include "../common/interpolate.h"
#include "lanes.h"

// The position of each lane's voxel in a volume's array.
struct Places {
    unsigned of_lane[LANES];
    bool consecutive;  // each lane's voxel follows the last one's, so one load fetches them all

    // Returns whether a volume is small enough for find(), which counts voxels in an int and rows in a float.
    static bool can_number(const Shape& shape) {
        return shape.voxels() < INT_MAX - LANES && Index(shape.n[1]) * shape.n[2] <= 1 << 24;
    }

    // Sets the positions from each lane's whole x, y and z, which must lie inside the volume.
    VW_INLINE void find(const Shape& shape, const Vec (&voxel)[3]) {
        const auto whole = [](Vec v) { return __builtin_convertvector(v, Flags); };
        const Flags places = whole(voxel[1] + float(shape.n[1]) * voxel[2]) * shape.n[0] + whole(voxel[0]);
        const Flags first = places - whole(each_lane([](int lane) { return float(lane); }));
        consecutive = !any(first != first[0]);
        __builtin_memcpy(of_lane, &places, sizeof places);
        __asm__("" : "+m"(of_lane));  // taking lanes out of a register is slower than loading them
    }

    VW_INLINE Index operator[](int lane) const { return of_lane[lane]; }
};

template <int ODD, int... LANE>
VW_INLINE Vec in_fours(Vec a, Vec b, std::integer_sequence<int, LANE...>) {
    return picked<LANE / 4 * 4 + LANE % 2 * 2 + ODD + LANE / 2 % 2 * LANES...>(a, b);
}

// Returns, in each group of four lanes, the two even lanes of `a` and then those of `b`; or with ODD, the odd
// ones.
template <int ODD>
VW_INLINE Vec in_fours(Vec a, Vec b) {
    return in_fours<ODD>(a, b, std::make_integer_sequence<int, LANES>());
}

// Samples a run of points by linear interpolation, or at the nearest voxel.
class LinearTaps {
  public:
    // Returns whether this class can do that interpolation on a volume of that shape.
    static bool can_sample(const Shape& shape, const Weights& table) {
        return table.taps == 2 && shape.n[0] > 1 && Places::can_number(shape);
    }

    // Finds each point's pair of voxels along each axis, and their weights. Past a face, the pair stays
    // inside the volume, and all the weight goes to its outer voxel.
    VW_INLINE void find(const Shape& shape, const Weights& table, const Position<Vec>& at, Flags wanted) {
        const bool nearest = table.degree == 0;
        Vec cell[3], between = {};
        unrolled<3>([&](int axis) VW_LAMBDA {
            const int last = shape.n[axis] - 1;
            cell[axis] =
                clamp(floor_of(at.anchor[axis] + at.shift[axis]), 0.0f, float(std::max(last - 1, 0)));
            Vec far = clamp(at.anchor[axis] - cell[axis] + at.shift[axis], 0.0f, float(last > 0));
            if (nearest) far = far < 0.5f ? 0.0f : 1.0f - Vec{};
            far_[axis] = far, between += far - far * far;
        });
        on_voxels_ = nearest || !any(wanted & (between != 0.0f));
        if (on_voxels_) unrolled<3>([&](int axis) VW_LAMBDA { cell[axis] += far_[axis]; });
        places_.find(shape, cell);
    }

    // Returns one channel's value at each point.
    VW_INLINE Vec read(const float* data, const Shape& shape) const {
        if (on_voxels_ && places_.consecutive) return load<Vec>(data + places_[0]);
        if (on_voxels_) return each_lane([&](int lane) { return data[places_[lane]]; });
        const Index row = shape.n[1] > 1 ? shape.n[0] : 0, plane = shape.n[2] > 1 ? shape.plane() : 0;
        const Vec along_y[2] = {1.0f - far_[1], far_[1]};
        const Vec along_z[2] = {HEADROOM - HEADROOM * far_[2], HEADROOM * far_[2]};
        Vec sums[2] = {}, pair[2];
        unrolled<2, 2>([&](int k, int j) VW_LAMBDA {
            fetch(as_one_pointer(data + k * plane + j * row), pair,
                  std::make_integer_sequence<int, LANES / 2>());
            for (int i = 0; i < 2; ++i) sums[i] += along_z[k] * along_y[j] * pair[i];
        });
        return ((1.0f - far_[0]) * sums[0] + far_[0] * sums[1]) * (1 / HEADROOM);
    }

  private:
    // Loads each lane's voxel into pair[0], and the next voxel along x into pair[1]. The two are loaded
    // together as one double, in such an order that no value has to leave its group of four lanes.
    template <int... HALF>
    VW_INLINE void fetch(const float* data, Vec (&pair)[2], std::integer_sequence<int, HALF...>) const {
        if (places_.consecutive) {
            for (int i = 0; i < 2; ++i) pair[i] = load<Vec>(data + places_[0] + i);
            return;
        }
        typedef double Pairs __attribute__((vector_size(sizeof(Vec))));
        const auto both = [&](int lane) {
            double bits;
            __builtin_memcpy(&bits, data + places_[lane], sizeof bits);
            return bits;
        };
        const Vec first = Vec(Pairs{both(HALF / 2 * 4 + HALF % 2)...});
        const Vec second = Vec(Pairs{both(HALF / 2 * 4 + HALF % 2 + 2)...});
        pair[0] = in_fours<0>(first, second), pair[1] = in_fours<1>(first, second);
    }

    Vec far_[3];  // the weight of each pair's second voxel
    Places places_;
    bool on_voxels_;  // every wanted point takes a single voxel, which `places_` then gives
};

// Samples a run of points with the cubic B-spline. A point's four taps along x are one short load, which
// fills a group of four lanes. So the points are taken a quarter at a time, and those of a quarter sum their
// sixteen rows side by side.
class CubicTaps {
  public:
    // Returns whether this class can do that interpolation on a volume of that shape.
    static bool can_sample(const Shape& shape, const Weights& table) {
        return table.degree == 3 && !table.interpolates && Places::can_number(shape) &&
               std::min({shape.n[0], shape.n[1], shape.n[2]}) >= 4;
    }

    // Finds each point's block of 4 by 4 by 4 voxels, which stays inside the volume, and their weights.
    VW_INLINE void find(const Shape& shape, const Weights&, const Position<Vec>& at, Flags wanted) {
        Vec cell[3], first[3];
        Flags near_a_face = {};
        unrolled<3>([&](int axis) VW_LAMBDA {
            cell[axis] = floor_of(at.anchor[axis] + at.shift[axis]);
            first[axis] = clamp(cell[axis] - 1.0f, 0.0f, float(shape.n[axis] - 4));
            near_a_face |= first[axis] != cell[axis] - 1.0f;
        });
        places_.find(shape, first);
        unrolled<3>([&](int axis)
                        VW_LAMBDA { weigh(at.anchor[axis] - cell[axis] + at.shift[axis], weight_[axis]); });
        if (any(wanted & near_a_face))
            unrolled<3>([&](int axis)
                            VW_LAMBDA { fold(weight_[axis], cell[axis], first[axis], shape.n[axis] - 1); });
    }

    // Returns one channel's value at each point.
    VW_INLINE Vec read(const float* data, const Shape& shape) const {
        const auto all = std::make_integer_sequence<int, LANES>();
        const auto added_pairs = [](Vec a, Vec b) VW_LAMBDA { return in_fours<0>(a, b) + in_fours<1>(a, b); };
        const Vec first = added_pairs(quarter<0>(data, shape, all), quarter<1>(data, shape, all));
        return added_pairs(first, added_pairs(quarter<2>(data, shape, all), quarter<3>(data, shape, all))) *
               (1 / HEADROOM);
    }

  private:
    // Sets the spline's four weights from its own formula, in half the steps that a table of polynomials
    // takes.
    static VW_INLINE void weigh(Vec fraction, Vec (&weight)[4]) {
        unrolled<2>([&](int side) VW_LAMBDA {
            const Vec t = side ? 1.0f - fraction : fraction, square = t * t;
            weight[1 + side] = square * (0.5f * t - 1.0f) + 2.0f / 3;
            weight[3 - 3 * side] = square * (t * (1.0f / 6));
        });
    }

    // Moves the weights of a point near a face onto the four voxels from `first`. Taps past the face repeat
    // its voxel, and a point that is more than a voxel past it stays where Position::index puts it.
    static VW_INLINE void fold(Vec (&weight)[4], Vec cell, Vec first, int last) {
        const Vec held = clamp(cell, -1.0f, float(last));
        Vec folded[4] = {}, on_voxel[4];
        weigh(Vec{}, on_voxel);
        unrolled<4, 4>([&](int tap, int n) VW_LAMBDA {
            const Vec place = clamp(held - first + float(tap - 1), 0.0f, 3.0f);
            folded[n] += place == float(n) ? (held == cell ? weight[tap] : on_voxel[tap]) : 0.0f;
        });
        unrolled<4>([&](int n) VW_LAMBDA { weight[n] = folded[n]; });
    }

    // Returns, in each group of four lanes, the four terms whose sum is the value of that group's point N.
    // Each term is one tap along x, summed over y and z, and weighted.
    template <int N, int... LANE>
    VW_INLINE Vec quarter(const float* data, const Shape& shape, std::integer_sequence<int, LANE...>) const {
        const auto spread = [](Vec v) VW_LAMBDA { return picked<LANE / 4 * 4 + N...>(v, v); };
        const float* from[LANES / 4];
        unrolled<LANES / 4>([&](int four) VW_LAMBDA { from[four] = data + places_[4 * four + N]; });
        Vec rows[4];
        unrolled<4>([&](int k) VW_LAMBDA {
            const Vec along_z = spread(weight_[2][k] * HEADROOM);
            for (const float*& corner : from) corner = as_one_pointer(corner + (k ? shape.plane() : 0));
            unrolled<4>([&](int j) VW_LAMBDA {
                const Vec taps = load_fours(from, Index(j) * shape.n[0]);
                rows[j] = k ? rows[j] + along_z * taps : along_z * taps;
            });
        });
        Vec sum = {};
        unrolled<4>([&](int j) VW_LAMBDA { sum += spread(weight_[1][j]) * rows[j]; });
        const Vec(&x)[4] = weight_[0];
        const Vec low = picked<LANE / 4 * 4 + N + LANE % 2 * LANES...>(x[0], x[1]);
        const Vec high = picked<LANE / 4 * 4 + N + LANE % 2 * LANES...>(x[2], x[3]);
        return sum * picked<LANE + LANE / 2 % 2 * LANES...>(low, high);
    }

    Vec weight_[3][4];  // (axis, tap)
    Places places_;     // of each point's first tap
};
