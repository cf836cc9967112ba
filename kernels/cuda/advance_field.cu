// Moves a field by one step, and smooths it. stage.h says how the work is shared.
#include "../common/deform.h"
#include "stage.h"

VW_KERNEL advance_field(const DeformParams p, const float* field, const float* momentum,
                        const float* pressure, float* out, float* scratch, unsigned first_block) {
    run_stage(AdvanceField{p, field, momentum, pressure, out}, p.stage, scratch, first_block);
}
