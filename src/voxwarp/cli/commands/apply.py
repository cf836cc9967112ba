"""The apply command."""

from dataclasses import replace

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.apply import JOB, ApplyRequest
from voxwarp.jobs.options import as_list
from voxwarp.messages import note

_ONE_FILE_EACH = ("-w", "--warp", "--fieldmap-chain", "--fieldmap")


@command_for(ApplyRequest)
def apply(request: ApplyRequest, invocation: Invocation) -> None:
    """Pull images through a chain of warps and matrices.

    \b
    Example:
      voxwarp apply bold.nii -w 'anat_WARP.nii anat.aff12.1D motion.aff12.1D' \\
          --master template.nii --dxyz 4 -o bold_in_template.nii.gz
    """
    if not (invocation.typed.get("chain") or invocation.apply_request):
        note("no `chain` was given, so the headers alone place the image")
    words, sources = invocation.words, set(as_list(request.image))
    after_flags = {
        word: flag
        for flag, word in zip(words, words[2:], strict=False)
        if flag in _ONE_FILE_EACH and word in sources
    }
    invocation.run(JOB, replace(request, after_flags=after_flags))
