// The CPU kernels of registration.
#include "../common/correlation.h"
#include "../common/deform.h"
#include "run.h"
#include "stage.h"

void run(const Smooth& stage, Tasks tasks) { run_stage(stage, stage.p, tasks); }
void run(const WeighVoxels& stage, Tasks tasks) { run_stage(stage, stage.p.stage, tasks); }
void run(const CorrelateWindows& stage, Tasks tasks) { run_stage(stage, stage.p.stage, tasks); }
void run(const CorrelationSlope& stage, Tasks tasks) { run_stage(stage, stage.p.stage, tasks); }
void run(const SteerField& stage, Tasks tasks) { run_stage(stage, stage.p.stage, tasks); }
void run(const AdvanceField& stage, Tasks tasks) { run_stage(stage, stage.p.stage, tasks); }

void pull_source(const PullParams p, const float* master, const float* source, const float* poses,
                 const float* field, float* warped, float* weights, Tasks tasks) {
    if (!LinearTaps::can_sample(p.source, p.weights)) fail("the source is too thin or too large");
    const Output& out = p.out;
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const Index pose = task / out.strips();
        for_each_run(out, task % out.strips(), [&](const Run& run) VW_LAMBDA {
            pull_source_at(GatheringRun<LinearTaps>{run}, p, master, source, poses, field, warped, weights,
                           pose);
        });
    }
}

void pose_sums(const StageParams& p, const float* warped, const float* slope, const float* fit, float* out,
               Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task) {
        const Index pose = task / p.out.strips();
        const Strip strip(p.out, task % p.out.strips());
        Vec sums[POSE_SUMS] = {};
        for (int z = strip.first_plane; z < strip.end_plane; ++z) {
            for (int y = strip.first_row; y < strip.end_row; ++y) {
                along_row(Row(p.out.shape, y, z), [&](const auto& run) VW_LAMBDA {
                    add_pose_sums(run, p.out.shape, warped, slope, fit, pose, sums);
                });
            }
        }
        for (int n = 0; n < POSE_SUMS; ++n) out[task * POSE_SUMS + n] = total(sums[n]);
    }
}
