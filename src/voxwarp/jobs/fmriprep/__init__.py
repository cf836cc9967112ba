"""fmriprep: an `apply` request for each run of a study, which `batch` then runs."""
