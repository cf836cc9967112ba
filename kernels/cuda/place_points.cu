// Brings a caller's points inside a volume, with one thread for each place of `out` (3, z, y, x).
#include "../common/points.h"
#include "launch.h"

struct Place {
    template <int RULE, class Real>
    static VW_INLINE void run(const PointParams& p, const Real* coordinates, float* out, Index n) {
        VW_UNROLL
        for (int axis = 0; axis < 3; ++axis) {
            float place = FAR_AWAY;
            if (n < p.count)
                place = brought_inside<RULE>(coordinates[axis * Index(p.count) + n], p.size[axis], p.margin);
            out[axis * p.room.voxels() + n] = place;
        }
    }
};

VW_KERNEL place_points(const PointParams p, const void* __restrict__ coordinates, float* __restrict__ out,
                       unsigned first_block) {
    const Index n = number_in_list(first_block);
    if (n < p.room.voxels()) with_rule_and_type<Place>(p, coordinates, out, n);
}
