// Converts float32 values to a short integer type, by rounding or truncating and then clipping. NaN becomes
// 0.
//
// A thread takes every CONVERTERS-th value of one volume. It sets its place in `clipped` (volume, thread) to
// 1 if any of them did not fit, or else to 0.
#include "../common/maths.h"
#include "launch.h"

VW_KERNEL to_integers(const ConvertParams p, const float* __restrict__ values, void* __restrict__ out,
                      float* __restrict__ clipped, unsigned first_block) {
    const Thread t = this_thread(first_block, CONVERTERS, p.volumes);
    if (t.y >= p.volumes) return;
    bool all_fit = true;
    for (Index n = t.y * p.shape.voxels() + t.x; n < (t.y + 1) * p.shape.voxels(); n += CONVERTERS) {
        const float whole = p.slack < 0.0f ? rintf(values[n]) : truncf(values[n] + values[n] * p.slack);
        all_fit &= whole >= p.lowest && whole <= p.highest;
        const int kept = whole == whole ? int(clamp(whole, p.lowest, p.highest)) : 0;
        if (p.type == UINT8 || p.type == INT8)
            static_cast<unsigned char*>(out)[n] = static_cast<unsigned char>(kept);
        else
            static_cast<unsigned short*>(out)[n] = static_cast<unsigned short>(kept);
    }
    clipped[t.y * CONVERTERS + t.x] = all_fit ? 0.0f : 1.0f;
}
