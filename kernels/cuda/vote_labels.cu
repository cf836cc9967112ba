// Resamples label images by the trilinear vote, with one thread for each output voxel of each volume.
#include "../common/labels.h"
#include "voxel.h"

VW_IMAGE_KERNEL(VW_KERNEL, vote_labels, vote_labels_at)
