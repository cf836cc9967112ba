"""Files: NIfTI, BRIK, text, other tools' transforms, and writing that is all or nothing."""
