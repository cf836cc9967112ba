// Smooths volumes. stage.h says how the work is shared.
#include "../common/stage.h"
#include "stage.h"

VW_KERNEL smooth(const StageParams p, const float* source, float* out, float* scratch, unsigned first_block) {
    run_stage(Smooth{p, source, out}, p, scratch, first_block);
}
