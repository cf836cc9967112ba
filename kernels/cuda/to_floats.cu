// Converts stored values to float32, and finds their range. If `out` is null, it only finds the range.
//
// A thread takes every CONVERTERS-th value of one volume, and leaves their least and greatest in `ranges`,
// which is shaped (volume, thread, 2).
#include "launch.h"

VW_KERNEL to_floats(const ConvertParams p, const void* __restrict__ stored, float* __restrict__ out,
                    float* __restrict__ ranges, unsigned first_block) {
    const Thread t = this_thread(first_block, CONVERTERS, p.volumes);
    if (t.y >= p.volumes) return;
    float least = 3.4028235e38f, greatest = -least;
    for (Index n = t.y * p.shape.voxels() + t.x; n < (t.y + 1) * p.shape.voxels(); n += CONVERTERS) {
        const float value = p.type == UINT8    ? float(static_cast<const unsigned char*>(stored)[n])
                            : p.type == INT8   ? float(static_cast<const signed char*>(stored)[n])
                            : p.type == UINT16 ? float(static_cast<const unsigned short*>(stored)[n])
                            : p.type == INT16  ? float(static_cast<const short*>(stored)[n])
                                               : static_cast<const float*>(stored)[n];
        if (out) out[n] = value;
        least = value < least ? value : least, greatest = value > greatest ? value : greatest;
    }
    ranges[2 * (t.y * CONVERTERS + t.x)] = least, ranges[2 * (t.y * CONVERTERS + t.x) + 1] = greatest;
}
