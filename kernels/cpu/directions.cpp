// The CPU kernels for tensors and vectors. The maths is in kernels/common, and each lane takes a voxel.
#include "../common/directions.h"

#include "kernels.h"
#include "run.h"

void encode_directions(const DirectionParams& p, const float* stored, float* out, Tasks tasks) {
    for (Index strip = tasks.first; strip < tasks.end; ++strip)
        for_each_run(p.out, strip, [&](const Run& run) { encode_directions_at(run, p, stored, out); });
}

void turn_directions(const DirectionParams& p, const float* blended, const float* field, float* out,
                     Tasks tasks) {
    for (Index strip = tasks.first; strip < tasks.end; ++strip) {
        for_each_run(p.out, strip, [&](const Run& run) {
            const auto measure = [&](Vec(&j)[3][3]) {
                const int x = int(run.index[0][0]), y = int(run.index[1][0]), z = int(run.index[2][0]);
                float own[LANES][3][3] = {};
                for (int lane = 0; lane < LANES && run.real[lane]; ++lane)
                    chain_jacobian(p, field, x + lane, y, z, own[lane]);
                unrolled<3, 3>([&](int row, int column) VW_LAMBDA {
                    j[row][column] = each_lane([&](int lane) { return own[lane][row][column]; });
                });
            };
            turn_directions_at(run, p, blended, field != nullptr, measure, out);
        });
    }
}
