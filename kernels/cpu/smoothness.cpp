// The CPU kernels for diffusion and for the smoothness of a whole box, with a run of voxels along x in the
// lanes.
#include "../common/smoothness.h"

#include <algorithm>

#include "kernels.h"
#include "lanes.h"

namespace {

// Returns the position of the first voxel of each run in plane z that touches the mask.
Buffer<Index> masked_runs(const Shape& box, const float* mask, int z) {
    Buffer<Index> runs;
    if (!is_interior(box, 1, z)) return runs;
    for (Index voxel = box.at(0, 1, z); voxel < box.at(0, box.n[1] - 1, z); voxel += LANES) {
        if (any(load<Vec>(mask + voxel) != 0.0f)) runs.push_back(voxel);
    }
    return runs;
}

}  // namespace

void diffuse(const BoxParams& p, const float* volumes, const float* mask, const float* conductance,
             float* out, Tasks tasks) {
    const Shape box = p.box;
    for (int z = int(tasks.first); z < tasks.end; ++z) {
        const Buffer<Index> runs = masked_runs(box, mask, z);
        for (Index first = 0; first < p.volumes * box.voxels(); first += box.voxels()) {
            for (Index voxel : runs)
                store(out + first + voxel, diffused<Vec>(box, volumes + first + voxel, conductance + voxel));
        }
    }
}

// A plane's new values are held back until the next plane, which needs the old ones, is done.
void diffuse_in_place(const BoxParams& p, float* volumes, const int* runs, const float* conductance,
                      Tasks tasks) {
    const Shape box = p.box;
    const Index count = tasks.end - tasks.first;
    UnsetBuffer<Vec> held(2 * count * box.plane() / LANES);
    // The runs of the plane before are [before, first), and those of this plane are [first, end).
    const int *before = runs, *first = runs;
    for (int z = 1; z < box.n[2]; ++z) {
        const int* const end = std::lower_bound(first, runs + p.entries, (z + 1) * box.plane() / 16);
        for (Index n = 0; n < count; ++n) {
            float* const volume = volumes + (tasks.first + n) * box.voxels();
            // Calls body(position in the volume, its held value) for each vector of one plane's runs.
            const auto for_each_vector = [&](const int* run, const int* last, int plane, auto body) {
                for (Vec* value = &held[(2 * n + plane % 2) * box.plane() / LANES]; run < last; ++run) {
                    for (int part = 0; part < 16; part += LANES) body(Index(*run) * 16 + part, *value++);
                }
            };
            for_each_vector(first, end, z, [&](Index at, Vec& value) {
                value = diffused<Vec>(box, volume + at, conductance + at);
            });
            for_each_vector(before, first, z - 1, [&](Index at, Vec& value) { store(volume + at, value); });
        }
        before = first, first = end;
    }
}

void difference_moments(const BoxParams& p, const float* volumes, const float* mask, float* out,
                        Tasks tasks) {
    const Shape box = p.box;
    for (int z = int(tasks.first); z < tasks.end; ++z) {
        const Buffer<Index> runs = masked_runs(box, mask, z);
        for (Index number = 0; number < p.volumes; ++number) {
            const float* volume = volumes + number * box.voxels();
            const float origin = volume[box.at(p.reference[0], p.reference[1], p.reference[2])];
            Moments<Vec> moments = {};
            for (Index voxel : runs)
                moments.add_about(origin, Corner<Vec>::at(box, volume + voxel),
                                  Corner<Vec>::at(box, mask + voxel));
            VW_UNROLL
            for (int m = 0; m < MOMENTS; ++m) out[(number * box.n[2] + z) * MOMENTS + m] = total(moments[m]);
        }
    }
}

void conductance(const RateParams& p, const float* mask, const float* totals, float* out, float* wanted,
                 float* counts, Tasks tasks) {
    for (int z = int(tasks.first); z < tasks.end; ++z) {
        Vec count = {};
        for (Index voxel : masked_runs(p.box, mask, z)) {
            Vec link[3];
            const Vec moving = conductance_at(p, mask, totals, voxel, link);
            for (int axis = 0; axis < 3; ++axis) store(out + axis * p.box.voxels() + voxel, link[axis]);
            store(wanted + voxel, moving);
            count += moving;
        }
        counts[z] = total(count);
    }
}
