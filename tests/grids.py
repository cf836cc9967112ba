"""A source and a reference, turned in each of the ways that tools disagree about."""

import pytest
from fields import centred, write_pattern

SOURCE, REFERENCE = (34, 36, 32), (13, 12, 11)
TURNS = {
    "plain": (2, (0, 0, 0)),
    "flipped": ((-2, 2.2, 2.4), (0, 0, 0)),
    "permuted": ((2, -2.2, 2.4), (90, 0, 90)),
    "oblique": ((2, 2.2, 2.4), (9, -14, 21)),
}


@pytest.fixture(
    params=[("plain", "flipped"), ("flipped", "permuted"), ("permuted", "oblique"), ("oblique", "plain")],
    ids="-".join,
)
def reference(request):
    """Writes source.nii and reference.nii, and gives the second's affine."""
    write_pattern("source.nii", SOURCE, centred(SOURCE, *TURNS[request.param[0]]))
    write_pattern("reference.nii", REFERENCE, affine := centred(REFERENCE, *TURNS[request.param[1]]))
    return affine
