// First half of local smoothness: the moments of every column height, for one slab of one volume.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL column_moments(const BoxParams p, const int first_plane, const int planes,
                         const float* __restrict__ volume, const float* __restrict__ mask,
                         float* __restrict__ columns) {
    const Thread t = this_thread(p.box.n[0], p.box.n[1]);
    if (t.x >= p.box.n[0] || t.y >= p.box.n[1]) return;
    const Index stride = p.box.plane() * planes, voxel = p.box.at(t.x, int(t.y), int(t.z));
    const int y = int(t.y), z = first_plane + int(t.z);
    Moments<float> column = {};
    for (int height = 0; height <= p.reach[2]; ++height) {
        for (int end = z - height; end <= z + height; end += height ? 2 * height : 1) {
            const Index added = p.box.at(t.x, y, end);
            if (is_interior(p.box, y, end) && mask[added] != 0.0f)
                column.add_centred(Corner<float>::at(p.box, volume + added),
                                   Corner<float>::at(p.box, mask + added));
        }
        VW_UNROLL
        for (int m = 0; m < MOMENTS; ++m) columns[(height * MOMENTS + m) * stride + voxel] = column[m];
    }
}
