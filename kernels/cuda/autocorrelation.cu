// Sums the products of masked voxels that lie given offsets apart, each taken about its volume's mean.
//
// A thread sums over y and z for one x, one offset and one volume, so `out` is shaped (volume, offset, x).
// Each of `means` is relative to its volume's value at the reference voxel.
#include "../common/smoothness.h"
#include "launch.h"

VW_KERNEL autocorrelation(const BoxParams p, const float* __restrict__ volumes,
                          const float* __restrict__ mask, const float* __restrict__ means,
                          const int* __restrict__ offsets, float* __restrict__ out, unsigned first_block) {
    const Shape& box = p.box;
    const Thread t = this_thread(first_block, box.n[0], p.entries);
    if (t.x >= box.n[0] || t.y >= p.entries) return;
    const Offset offset = reinterpret_cast<const Offset*>(offsets)[t.y];
    const Index jump = box.at(offset.x, offset.y, offset.z);
    const float* volume = volumes + t.z * box.voxels();
    const float mean = volume[box.at(p.reference[0], p.reference[1], p.reference[2])] + means[t.z];
    const bool paired = t.x + offset.x >= 0 && t.x + offset.x < box.n[0];
    const int end_y = clamp(box.n[1] - offset.y, 0, box.n[1]),
              end_z = clamp(box.n[2] - offset.z, 0, box.n[2]);
    float total = 0.0f;
    for (int z = clamp(-offset.z, 0, box.n[2]); paired && z < end_z; ++z) {
        float plane = 0.0f;  // two levels of sums keep float32 accurate
        for (int y = clamp(-offset.y, 0, box.n[1]); y < end_y; ++y) {
            const Index a = box.at(t.x, y, z), b = a + jump;
            if (mask[a] != 0.0f) plane += mask[b] * (volume[a] - mean) * (volume[b] - mean);
        }
        total += plane;
    }
    out[(t.z * p.entries + t.y) * box.n[0] + t.x] = total;
}
