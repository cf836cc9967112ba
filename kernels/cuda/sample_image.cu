// One thread per output voxel of each volume.
#include "../common/sampling.h"
#include "voxel.h"

VW_KERNEL sample_image(const ImageParams p, const float* __restrict__ source,
                       const float* __restrict__ frames, const float* __restrict__ offsets,
                       float* __restrict__ out) {
    const Shape& shape = p.out.shape;
    const Thread t = this_thread(shape.n[0], shape.n[1]);
    if (t.x >= shape.n[0] || t.y >= shape.n[1]) return;
    const Voxel voxel(shape, t.x, int(t.y), int(t.z % shape.n[2]));
    sample_image_at<KERNEL_TAPS>(voxel, p, t.z / shape.n[2], source, frames, offsets, out);
}
