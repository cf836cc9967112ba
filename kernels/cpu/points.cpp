// The CPU kernels that take a caller's list of points. The compiler vectorises their plain loops.
#include "../common/points.h"

#include <algorithm>

#include "kernels.h"

namespace {

struct Place {
    template <int RULE, class Real>
    static void run(const PointParams p, const Real* coordinates, float* __restrict__ out, Tasks tasks) {
        const Index first = tasks.first * POINTS_PER_TASK;
        const Index end = std::max(first, std::min(tasks.end * POINTS_PER_TASK, p.room.voxels()));
        const Index listed = std::clamp<Index>(p.count, first, end);
        for (int axis = 0; axis < 3; ++axis, coordinates += p.count, out += p.room.voxels()) {
            const int size = p.size[axis];
            for (Index n = first; n < listed; ++n)
                out[n] = float(brought_inside<RULE>(coordinates[n], size, p.margin));
            std::fill(out + listed, out + end, FAR_AWAY);
        }
    }
};

struct Pick {
    template <int RULE, class Real>
    static void run(const PointParams p, const Real* coordinates, const void* volumes, void* out,
                    Index task) {
        const Index first = task * POINTS_PER_TASK;
        const int count = int(std::min<Index>(POINTS_PER_TASK, p.count - first));
        Index elements[POINTS_PER_TASK];
        for (int n = 0; n < count; ++n) elements[n] = nearest_element<RULE>(p, coordinates, first + n);
        copy_elements(p, volumes, elements, first, count, out);
    }
};

}  // namespace

void place_points(const PointParams& p, const void* coordinates, float* out, Tasks tasks) {
    with_rule_and_type<Place>(p, coordinates, out, tasks);
}

void pick_voxels(const PointParams& p, const void* coordinates, const void* volumes, void* out, Tasks tasks) {
    for (Index task = tasks.first; task < tasks.end; ++task)
        with_rule_and_type<Pick>(p, coordinates, volumes, out, task);
}
