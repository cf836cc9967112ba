"""Register with a peer that is a Python library, on one thread: registration_peers.py PEER MASTER SOURCE."""

import sys


def greedy(master: str, source: str) -> None:
    """Writes out_warp.nii.gz, and out_matrix.txt in RAS."""
    from picsl_greedy import Greedy3D

    shared = f"-threads 1 -i {master} {source} -m NCC 2x2x2 -n 100x50x10"
    Greedy3D().execute(f"{shared} -a -ia-image-centers -o out_matrix.txt")
    Greedy3D().execute(f"{shared} -it out_matrix.txt -o out_warp.nii.gz")


def fireants(master: str, source: str) -> None:
    """Writes out_warp.nii.gz, which includes the matrix. The settings are those of its quick start."""
    import torch
    from fireants.io import BatchedImages, Image
    from fireants.registration import affine, greedy, moments

    torch.set_num_threads(1)
    fixed, moving = (BatchedImages([Image.load_file(name, device="cpu")]) for name in (master, source))
    centred = moments.MomentsRegistration(4, fixed, moving, moments=1)
    centred.optimize()
    linear = affine.AffineRegistration(
        [4, 2],
        [200, 100],
        fixed,
        moving,
        optimizer="Adam",
        optimizer_lr=3e-3,
        cc_kernel_size=5,
        init_rigid=centred.get_affine_init().detach(),
    )
    linear.optimize()
    matrix = linear.get_affine_matrix().detach()
    warp = greedy.GreedyRegistration(
        [4, 2, 1], [200, 100, 25], fixed, moving, cc_kernel_size=5, init_affine=matrix
    )
    warp.optimize()
    with torch.no_grad():
        warp.save_as_ants_transforms("out_warp.nii.gz")


if __name__ == "__main__":
    {"greedy": greedy, "FireANTs": fireants}[sys.argv[1]](*sys.argv[2:])
