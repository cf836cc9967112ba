// Tiles of output voxels: the CPU's kind of Voxels (see common/sampling.h) whose lanes share a window of
// taps.
#pragma once
#include "window.h"

// A block of output voxels, one in each lane: TILE_WIDTH along x, in the same row of TILE_DEPTH planes.
struct Tile {
    typedef Vec Lanes;

    Vec index[3];  // x, y and z of each voxel
    Flags real;    // a tile may hang over the end of a row or a strip

    VW_INLINE Tile(const Output& out, int x, int y, int z, const Strip& strip)
        : first_(out.shape.at(x, y, z)),
          stride_(out.shape.plane()),
          width_(y < strip.end_row ? std::min(TILE_WIDTH, out.shape.n[0] - x) : 0),
          depth_(std::min(TILE_DEPTH, strip.end_plane - z)) {
        index[0] = float(x) + tile_columns(), index[1] = float(y) - Vec{};
        index[2] = float(z + out.first_plane) + planes();
        real = (tile_columns() < float(width_)) & (planes() < float(depth_));
    }

    // Returns the tile's values in a volume on the output's grid. Lanes that are not real are 0.
    VW_INLINE Vec read(const float* volume) const {
        const float* from = volume + first_;
        if (width_ * depth_ < LANES) return read_some(from);
        Vec lanes = load_for_each_plane(from);
        VW_UNROLL
        for (int plane = 1; plane < TILE_DEPTH; ++plane)
            lanes = planes() == float(plane) ? load_for_each_plane(from + plane * stride_) : lanes;
        return lanes;
    }

    // Stores the real lanes in a volume on the output's grid.
    VW_INLINE void write(float* volume, Vec lanes) const {
        float* to = volume + first_;
        if (width_ * depth_ < LANES) return write_some(to, lanes);
        VW_UNROLL
        for (int plane = 0; plane < TILE_DEPTH; ++plane) {
            __builtin_memcpy(to + plane * stride_,
                             reinterpret_cast<const float*>(&lanes) + plane * TILE_WIDTH,
                             sizeof(float) * TILE_WIDTH);
        }
    }

    // Sets `values` to each channel at the lanes' positions. Lanes that are not wanted get 0.
    template <int TAPS, int CHANNELS>
    static void sample(const float* data, const Shape& shape, const Weights& table, const Position<Vec>& at,
                       Edge edge, Flags wanted, Vec (&values)[CHANNELS]) {
        if (any(wanted))
            return Window<TAPS>(shape, table, {{at, wanted}}, edge, false).read(data, VALUES, &values);
        for (Vec& value : values) value = Vec{};
    }

    // Returns function(indices along x, y and z) for each wanted point in turn, and 0 in the other lanes.
    // This is for work that the lanes cannot share.
    template <class Function>
    static VW_INLINE Vec each_point(const Shape& shape, const Position<Vec>& at, Flags wanted,
                                    Function function) {
        const AxisIndex<Vec> x = at.index(shape, 0, Edge::repeat), y = at.index(shape, 1, Edge::repeat),
                             z = at.index(shape, 2, Edge::repeat);
        Vec values = {};
        for (int lane = 0; lane < LANES; ++lane) {
            const AxisIndex<float> point[3] = {{x.cell[lane], x.fraction[lane]},
                                               {y.cell[lane], y.fraction[lane]},
                                               {z.cell[lane], z.fraction[lane]}};
            if (wanted[lane]) values[lane] = function(point);
        }
        return values;
    }

    // Sets along[axis][component] to a field's derivatives at the lanes' positions, in mm per voxel. Some
    // lane must be wanted.
    template <int TAPS>
    static void slopes(const float* field, const Shape& shape, const Weights& table, const Position<Vec>& at,
                       Flags wanted, Vec (&along)[3][3]) {
        Window<TAPS> window(shape, table, {{at, wanted}}, Edge::hold, true);
        for (int axis = 0; axis < 3; ++axis) window.read(field, axis, &along[axis]);
    }

  private:
    // Returns each lane's plane within the tile.
    static VW_INLINE Vec planes() {
        return each_lane([](int lane) { return float(lane / TILE_WIDTH); });
    }

    // Reads a tile that hangs over an end, one lane at a time.
    Vec read_some(const float* from) const {
        Vec lanes = {};
        for (int lane = 0; lane < LANES; ++lane) {
            if (real[lane]) lanes[lane] = from[lane / TILE_WIDTH * stride_ + lane % TILE_WIDTH];
        }
        return lanes;
    }

    // Writes a tile that hangs over an end, one lane at a time.
    void write_some(float* to, Vec lanes) const {
        for (int lane = 0; lane < LANES; ++lane) {
            if (real[lane]) to[lane / TILE_WIDTH * stride_ + lane % TILE_WIDTH] = lanes[lane];
        }
    }

    const Index first_, stride_;
    const int width_, depth_;
};

// Calls body(x, y, z, strip) with the first voxel of each tile of a strip, taking every `rows_apart`-th row.
template <class Body>
VW_INLINE void for_each_tile_origin(const Output& out, Index strip_number, int rows_apart, Body body) {
    const Strip strip(out, strip_number);
    for (int z = strip.first_plane; z < strip.end_plane; z += TILE_DEPTH) {
        for (int y = strip.first_row; y < strip.end_row; y += rows_apart) {
            for (int x = 0; x < out.shape.n[0]; x += TILE_WIDTH) body(x, y, z, strip);
        }
    }
}

// Calls body(tile, its place along the row, whether the row is the strip's first) for every tile of a strip.
template <class Body>
VW_INLINE void for_each_tile(const Output& out, Index strip_number, Body body) {
    for_each_tile_origin(out, strip_number, 1, [&](int x, int y, int z, const Strip& strip) VW_LAMBDA {
        body(Tile(out, x, y, z, strip), x / TILE_WIDTH, y == strip.first_row);
    });
}
