// How a GPU runs a stage of common/stage.h: in three launches, with a thread for each voxel of each volume.
//
// The first produces the values, the second averages them along x and y, and the third averages them along z
// and consumes them. `scratch` holds the values and those first averages, (2, volume, channel, z, y, x).
#pragma once
#include "../common/stage.h"
#include "voxel.h"

// A voxel that can also read its neighbours.
struct StageVoxel : Voxel {
    VW_INLINE StageVoxel(const Output& out, int x, int y, int z)
        : Voxel(out, x, y, z), shape_(out.shape), place_{x, y, z} {}

    // Returns whether the voxel `step` away along an axis lies inside the grid.
    VW_INLINE bool has(int axis, int step) const {
        return place_[axis] + step >= 0 && place_[axis] + step < shape_.n[axis];
    }

    // Returns how far along an array the voxel `step` away lies, or the last one before the face.
    VW_INLINE Index towards(int axis, int step) const {
        const Index stride = axis == 0 ? 1 : axis == 1 ? shape_.n[0] : shape_.plane();
        return (clamp(place_[axis] + step, 0, shape_.n[axis] - 1) - place_[axis]) * stride;
    }

    VW_INLINE float beside(const float* volume, int axis, int step) const {
        return read(volume + towards(axis, step));
    }

  private:
    const Shape shape_;
    const int place_[3];
};

// Returns the average of the five voxels along an axis. value(offset) gives one, by its place in the array.
template <bool HOLDS_EDGE, class Value>
VW_INLINE float five_taps(const StageVoxel& voxel, const StageParams& p, int axis, Value value) {
    float sum = 0.0f;
    VW_UNROLL
    for (int step = -2; step <= 2; ++step) {
        const float weight =
            HOLDS_EDGE || voxel.has(axis, step) ? p.weight[axis][step < 0 ? -step : step] : 0.0f;
        sum += weight * value(voxel.towards(axis, step));
    }
    return sum;
}

// Does this thread's part of the launch that `p.phase` names.
template <class Stage>
VW_INLINE void run_stage(const Stage& stage, const StageParams& p, float* scratch, unsigned first_block) {
    constexpr int CHANNELS = Stage::CHANNELS;
    constexpr bool HOLDS_EDGE = Stage::HOLDS_EDGE;
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(first_block, shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const StageVoxel voxel(p.out, t.x, int(t.y), int(t.z % shape.n[2]));
    const Index volume = t.z / shape.n[2], size = shape.voxels();
    float* const produced = scratch + volume * CHANNELS * size;
    float* const in_plane = produced + p.volumes * CHANNELS * size;
    float values[CHANNELS];
    if (p.phase == 0) {
        stage.produce(voxel, volume, values);
        VW_UNROLL
        for (int c = 0; c < CHANNELS; ++c) voxel.write(produced + c * size, values[c]);
    } else if (p.phase == 1) {
        VW_NO_UNROLL
        for (int c = 0; c < CHANNELS; ++c) {
            const auto along_x = [&](Index row) {
                const float* first = produced + c * size + row;
                return five_taps<HOLDS_EDGE>(voxel, p, 0, [&](Index x) { return voxel.read(first + x); });
            };
            voxel.write(in_plane + c * size, five_taps<HOLDS_EDGE>(voxel, p, 1, along_x));
        }
    } else {
        VW_UNROLL
        for (int c = 0; c < CHANNELS; ++c) {
            const float* first = in_plane + c * size;
            values[c] = five_taps<HOLDS_EDGE>(voxel, p, 2, [&](Index z) { return voxel.read(first + z); });
        }
        stage.consume(voxel, volume, values);
    }
}
