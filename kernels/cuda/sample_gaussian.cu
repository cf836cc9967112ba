// Resamples images with ITK's Gaussian mean or vote, with one thread for each output voxel of each volume.
#include "../common/gaussian.h"
#include "voxel.h"

VW_IMAGE_KERNEL(VW_LARGE_KERNEL, sample_gaussian, sample_gaussian_at)
