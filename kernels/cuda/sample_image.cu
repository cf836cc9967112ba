// One thread per output voxel of each volume.
#include "../common/interpolate.h"
#include "launch.h"

VW_KERNEL sample_image(const ImageParams p, const float* __restrict__ source,
                       const float* __restrict__ frames, const float* __restrict__ offsets,
                       float* __restrict__ out) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const int y = int(t.y), z = int(t.z % shape.n[2]);
    const Index volume = t.z / shape.n[2], voxel = shape.at(t.x, y, z);
    const Frame& frame = reinterpret_cast<const Frame*>(frames)[volume];
    float d[3], value = 0.0f;
    read_vector(offsets, shape, voxel, d);
    const Position at(frame.placement, t.x, y, z, d);
    if (at.inside(p.source)) {
        const float* image = source + volume * p.source.voxels();
        value = sample_at<KERNEL_TAPS, 1, false, Edge::repeat>(image, p.source, p.weights, at).value[0];
        value = clamp(value, frame.lowest, frame.highest);
    }
    out[volume * shape.voxels() + voxel] = value;
}
