// Stages: the shape that registration's kernels share, and the simplest of them.
//
// A stage finds a few values at each voxel, averages each over the 5 by 5 by 5 voxels around, and then uses
// the averages. Its type provides:
//
//   CHANNELS    how many values there are
//   HOLDS_EDGE  whether the values at a face go on beyond it, or are zero there
//   produce(voxels, volume, values)    finds the values. It writes nothing, since two tasks may both call it.
//   consume(voxels, volume, averages)  uses the averages
//
// The averaging belongs to the device: see cpu/stage.h and cuda/stage.h. Their `voxels` are as in sampling.h,
// and also have beside(volume, axis, step): the values one voxel away, or the voxels' own at a face.
#pragma once
#include "sampling.h"

// Sets `slope` to a volume's central differences at these voxels, per voxel along x, y and z.
template <class Voxels, class Lanes>
VW_INLINE void central_differences(const Voxels& voxels, const float* volume, Lanes (&slope)[3]) {
    VW_UNROLL
    for (int axis = 0; axis < 3; ++axis)
        slope[axis] = 0.5f * (voxels.beside(volume, axis, 1) - voxels.beside(volume, axis, -1));
}

// Smooths each volume of `source` into `out`.
struct Smooth {
    static constexpr int CHANNELS = 1;
    static constexpr bool HOLDS_EDGE = true;

    const StageParams p;
    const float* source;
    float* out;

    template <class Voxels, class Lanes>
    VW_INLINE void produce(const Voxels& voxels, Index volume, Lanes (&values)[1]) const {
        values[0] = voxels.read(source + volume * p.out.shape.voxels());
    }

    template <class Voxels, class Lanes>
    VW_INLINE void consume(const Voxels& voxels, Index volume, const Lanes (&averages)[1]) const {
        voxels.write(out + volume * p.out.shape.voxels(), averages[0]);
    }
};
