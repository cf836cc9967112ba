// Resamples images by separable interpolation, with one thread for each output voxel of each volume.
#include "../common/sampling.h"
#include "voxel.h"

VW_IMAGE_KERNEL(VW_KERNEL, sample_image, sample_image_at<KERNEL_TAPS>)
