"""All that voxwarp knows of fMRIPrep's derivatives, from 23.2 on."""
