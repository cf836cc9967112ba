// Interpolation of a whole tile of points at once, one in each lane.
//
// Neighbouring points sample neighbouring voxels, so one plain load gives a tap to every lane. The tile reads
// a window just large enough for all its points' taps, and each lane has zero weight where its own do not
// reach. Nothing is gathered, and nothing is summed across lanes.
#pragma once
#include <algorithm>

#include "../common/interpolate.h"
#include "columns.h"

// Where one tile's points lie in the source, and which of them need values.
struct TilePoints {
    const Position<Vec>& at;
    Flags wanted;
};

// The box of source voxels that holds the taps of one or two tiles, and each lane's weights within it.
template <int TAPS, int TILES = 1>
class Window {
  public:
    // Finds the window. Some lane must be wanted. An axis along which every point lies on a
    // voxel needs only one tap, unless `slopes` says that derivatives will be read.
    VW_INLINE Window(const Shape& shape, const Weights& table, const TilePoints (&tiles)[TILES], Edge edge,
                     bool slopes)
        : shape_(shape),
          table_(table),
          backwards_(tiles[0].at.anchor[0][0] > tiles[0].at.anchor[0][TILE_WIDTH - 1]) {
        for (int tile = 0; tile < TILES; ++tile) wanted_[tile] = Flags(ordered(Vec(tiles[tile].wanted)));
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            Vec cell[TILES], lowest = 1e9f - Vec{}, highest = -lowest;
            Flags between_voxels = {};
            VW_UNROLL
            for (int tile = 0; tile < TILES; ++tile) {
                const AxisIndex<Vec> index = tiles[tile].at.index(shape, axis, edge);
                const AxisIndex<Vec>& own =
                    index_[tile][axis] = {ordered(index.cell), ordered(index.fraction)};
                // Along x a load already gives each lane its own column, so that much is taken off.
                cell[tile] = axis ? own.cell : own.cell - tile_columns();
                lowest = (wanted_[tile] & (cell[tile] < lowest)) ? cell[tile] : lowest;
                highest = (wanted_[tile] & (cell[tile] > highest)) ? cell[tile] : highest;
                between_voxels |= wanted_[tile] & (own.fraction != 0.0f);
            }
            const float low = -greatest(-lowest), high = greatest(highest);
            const bool off_voxel = slopes || !table.interpolates || any(between_voxels);
            for (int tile = 0; tile < TILES; ++tile)
                lag_[tile][axis] = wanted_[tile] ? cell[tile] - low : -1.0f;
            taps_[axis] = off_voxel ? TAPS : 1;
            axes_[axis].first = int(low) - (off_voxel ? TAPS / 2 - 1 : 0);
            axes_[axis].length = int(high - low) + taps_[axis];
        }
        tiled_ = is_compact() && find_rows();
    }

    // Sets sums[tile][channel] to the values at the points, or to their slopes along axis `slope`. Lanes that
    // are not wanted get 0.
    template <int CHANNELS>
    VW_INLINE void read(const float* data, int slope, Vec (*sums)[CHANNELS]) {
        unrolled<TILES, CHANNELS>([&](int tile, int c) VW_LAMBDA { sums[tile][c] = Vec{}; });
        if (tiled_ && holds_only_zeros<CHANNELS>(data)) return;
        tiled_ ? all_at_once(data, slope, sums) : one_by_one(data, slope, sums);
        unrolled<TILES, CHANNELS>([&](int tile, int c) VW_LAMBDA { sums[tile][c] = ordered(sums[tile][c]); });
    }

  private:
    typedef WindowAxis<TILES> Axis;

    // Returns the lanes in the source's order along x, which reverses each four where the two grids run
    // opposite ways. Calling it again restores the output's order.
    VW_INLINE Vec ordered(Vec v) const { return backwards_ ? swapped<TILE_WIDTH - 1>(v) : v; }

    // Returns whether every voxel of the window is zero, as most are around a brain that has no skull.
    // Elsewhere the first load shows that they are not.
    template <int CHANNELS>
    VW_INLINE bool holds_only_zeros(const float* data) const {
        if (data[corner_] != 0.0f) return false;
        const Axis &y = axes_[1], &z = axes_[2];
        const int width = axes_[0].length - 1 + TILE_WIDTH;
        for (int c = 0; c < CHANNELS; ++c) {
            for (int k = 0; k < z.end - z.begin; ++k) {
                const float* const plane = data + c * shape_.voxels() + corner_ + k * z.stride;
                Flags bits = {};
                for (int x = 0; x < width; x += LANES) {
                    for (int j = 0; j < y.end - y.begin; ++j)
                        bits |= Flags(load_first(plane + j * y.stride + x, std::min(LANES, width - x)));
                }
                if (any(bits != 0)) return false;
            }
        }
        return true;
    }

    // Sums the window for all lanes together, in passes of as many columns as fit in the registers.
    template <int CHANNELS>
    VW_INLINE void all_at_once(const float* data, int slope, Vec (*sums)[CHANNELS]) {
        constexpr int WIDEST = WIDEST_PASS<TILES>;
        static constexpr auto PASSES =
            passes_by_width<CHANNELS, TILES>(std::make_integer_sequence<int, WIDEST>());
        for (int axis = 0; !has_weights_ && axis < 3; ++axis) set_weights<false>(axis);
        has_weights_ = true;
        if (slope != VALUES) set_weights<true>(slope);
        const Axis& x = axes_[0];
        for (int done = 0, width; done < x.length; done += width) {
            width = x.length - done <= WIDEST ? x.length - done : WIDEST / 2 + 1;
            PASSES[width - 1](data + corner_ + done, shape_.voxels(), x.weight + done, rows_, sums);
        }
        unrolled<TILES, CHANNELS>([&](int tile, int c) VW_LAMBDA {
            sums[tile][c] = wanted_[tile] ? sums[tile][c] * (1 / HEADROOM) : 0.0f;
        });
        if (slope == 0 || slope == 1) set_weights<false>(slope);
    }

    // Returns whether the window fits its tables, and is small enough to beat taking the points one by one.
    VW_INLINE bool is_compact() const {
        const int x = axes_[0].length, y = axes_[1].length, z = axes_[2].length;
        return std::max({x, y, z}) <= LONGEST_WINDOW && x * y * z <= 2 * LANES * (TAPS * TAPS * TAPS + 24);
    }

    // Finds the rows and planes of the window that lie inside the volume, and returns whether they can be
    // loaded. Loads may run past the ends of a row, where they get no weight, but never out of the volume.
    VW_INLINE bool find_rows() {
        corner_ = axes_[0].first;
        Index span = axes_[0].length - 1 + TILE_WIDTH;
        VW_UNROLL
        for (int axis = 1; axis < 3; ++axis) {
            Axis& along = axes_[axis];
            along.stride = axis == 1 ? shape_.n[0] : shape_.plane();
            along.begin = clamp(-along.first, 0, along.length - 1);
            along.end = std::min(along.length, shape_.n[axis] - along.first);
            corner_ += along.stride * std::max(along.first, 0);
            span += along.stride * (along.end - along.begin - 1);
        }
        return corner_ >= 0 && corner_ + span <= shape_.voxels();
    }

    // Sets each lane's weight at every place of the window along one axis, or with SLOPE the weight's
    // derivative. A lane's taps start at its lag, and its other places get 0. The weights along y also carry
    // HEADROOM.
    template <bool SLOPE>
    __attribute__((noinline)) void set_weights(int axis) {
        Axis& along = axes_[axis];
        const float whole = axis == 1 ? HEADROOM : 1.0f;
        for (int tile = 0; tile < TILES; ++tile) {
            const Vec lag = lag_[tile][axis];
            if (taps_[axis] == 1) {
                for (int n = 0; n < along.length; ++n)
                    along.weight[n][tile] = lag == float(n) ? whole : Vec{};
                continue;
            }
            Vec weight[TAPS];
            weigh(table_, index_[tile][axis].fraction, SLOPE, weight);
            if (axis == 1) unrolled<TAPS>([&](int tap) VW_LAMBDA { weight[tap] *= HEADROOM; });
            // Most lanes lag by 0 or 1, and get their weights in one pass.
            const Flags leads = lag == 0.0f;
            unrolled<TAPS + 1>([&](int n) VW_LAMBDA {
                along.weight[n][tile] = leads ? (n < TAPS ? weight[n] : Vec{}) : (n ? weight[n - 1] : Vec{});
            });
            // Lanes that lag by more are moved on, one place at a time.
            for (int shift = 2; shift + TAPS <= along.length; ++shift) {
                Vec(*shifted)[TILES] = along.weight + shift - 1;
                const Flags moves = lag >= float(shift);
                shifted[TAPS][tile] = Vec{};
                unrolled<TAPS + 1>([&](int n) VW_LAMBDA {
                    shifted[n][tile] = moves ? (n ? weight[n - 1] : Vec{}) : shifted[n][tile];
                });
            }
            if (axis == 0 && along.first < 0) fold(tile, 0, 1, 0);
            if (axis == 0 && along.first + along.length + TILE_WIDTH - 1 > shape_.n[0])
                fold(tile, along.length - 1, -1, shape_.n[0] - 1);
        }
        if (axis > 0 && along.end - along.begin < along.length)
            fold_rows(along);
        else if (axis == 2 && MOST_DOUBLED && TAPS > 4 && taps_[axis] > 1)
            double_up_planes();
    }

    // Pairs each of the window's first few planes with one of its last, so that one step reads both (see
    // WindowRows). The four lanes in one plane of a tile share their loads, so they must agree on which of
    // the two they read.
    VW_INLINE void double_up_planes() {
        Axis& z = axes_[2];
        Vec least = float(LONGEST_WINDOW) - Vec{}, most = {};
        for (int tile = 0; tile < TILES; ++tile) {
            const Vec lag = lag_[tile][2];
            least = (wanted_[tile] & (lag < least)) ? lag : least, most = lag > most ? lag : most;
        }
        least = least < swapped<1>(least) ? least : swapped<1>(least);
        least = least < swapped<2>(least) ? least : swapped<2>(least);
        const int steps = TAPS + int(greatest(most - least));
        if (z.length - steps > std::min(steps, MOST_DOUBLED)) return;
        rows_.doubled = z.length - steps;
        for (int k = 0; k + steps < z.length; ++k) {
            rows_.takes_later[k] = least > float(k);
            for (int tile = 0; tile < TILES; ++tile) z.weight[k][tile] += z.weight[k + steps][tile];
        }
    }

    // Moves the weight of rows or planes beyond a face onto the nearest one inside.
    static void fold_rows(Axis& along) {
        for (int n = 0; n < along.length; ++n) {
            const int inside = clamp(n, along.begin, along.end - 1);
            for (int tile = 0; inside != n && tile < TILES; ++tile)
                along.weight[inside][tile] += along.weight[n][tile];
        }
    }

    // Moves the weight of taps beyond a face along x onto that face's voxel, whose index is `face`. It starts
    // at place `n` of the window, and walks inwards by `step`.
    VW_INLINE void fold(int tile, int n, int step, int face) {
        Axis& x = axes_[0];
        for (Vec carried = {}; n >= 0 && n < x.length; n += step) {
            const Flags beyond = (tile_columns() + float(x.first + n - face)) * float(step) < 0.0f;
            const Vec sum = x.weight[n][tile] + carried;
            x.weight[n][tile] = beyond ? 0.0f : sum, carried = beyond ? sum : 0.0f;
        }
    }

    // Interpolates each point by itself. This is for points that lie far apart, and for the first and last
    // corners of the volume, where a window's loads would leave the array.
    template <int CHANNELS>
    __attribute__((noinline)) void one_by_one(const float* data, int slope, Vec (*sums)[CHANNELS]) const {
        for (int point = 0; point < TILES * LANES; ++point) {
            const int tile = point / LANES, lane = point % LANES;
            AxisIndex<float> index[3];
            float sum[CHANNELS];
            for (int axis = 0; axis < 3; ++axis)
                index[axis] = {index_[tile][axis].cell[lane], index_[tile][axis].fraction[lane]};
            interpolate<TAPS>(data, shape_, table_, index, slope, wanted_[tile][lane], sum);
            for (int c = 0; c < CHANNELS; ++c) sums[tile][c][lane] = sum[c];
        }
    }

    const Shape shape_;
    const Weights& table_;
    const bool backwards_;  // the output's x runs against the source's
    Flags wanted_[TILES];
    AxisIndex<Vec> index_[TILES][3];
    Vec lag_[TILES][3];  // how far into the window each lane's taps start; -1 if it is not wanted
    Axis axes_[3];
    WindowRows<TILES> rows_ = {axes_[1], axes_[2]};
    Index corner_;  // the first voxel that is loaded
    int taps_[3];   // TAPS, or 1 where every point lies on a voxel
    bool tiled_;    // the window can be read all at once
    bool has_weights_ = false;
};
