// Gives an image the values and weights that the metric takes. stage.h says how the work is shared.
#include "../common/correlation.h"
#include "stage.h"

VW_KERNEL weigh_voxels(const WeighParams p, const float* image, float* out, float* scratch,
                       unsigned first_block) {
    run_stage(WeighVoxels{p, image, out}, p.stage, scratch, first_block);
}
