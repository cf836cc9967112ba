#include "kernels.h"
#include "sampler.h"

void sample_image(const ImageParams& p, const float* source, const float* frames, const float* offsets,
                  float* out, Tasks tasks) {
    with_taps(p.weights, [&](auto taps) {
        Sampler<taps(), Edge::repeat> sampler(p.source, p.weights);
        for (Index task = tasks.first; task < tasks.end; ++task) {
            const Index volume = task / p.out.strips();
            const Frame frame = reinterpret_cast<const Frame*>(frames)[volume];
            for_each_run(p.out, task % p.out.strips(), offsets, [&](const Run& run) {
                float value[RUN];
                run.aim(sampler, frame.placement, true);
                sampler.read(source + volume * p.source.voxels(), value);
                float* row = out + volume * p.out.shape.voxels() + run.voxel;
                for (int i = 0; i < run.count; ++i) {
                    const float clipped = clamp(value[i], frame.lowest, frame.highest);
                    row[i] = sampler.inside[i] ? clipped : 0.0f;
                }
            });
        }
    });
}
