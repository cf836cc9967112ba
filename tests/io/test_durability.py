"""A result that replaces an input is on the disk before it takes that name, so a power cut leaves one."""

import os

import pytest
from fields import write_group, write_matrices, write_pattern


@pytest.fixture
def events(monkeypatch):
    """Each fsync as ("synced", inode), and each rename or link as (new name, inode), in order."""
    seen = []
    real_fsync = os.fsync

    def fsync(file):
        real_fsync(file)
        seen.append(("synced", os.stat(file).st_ino))

    def recorded(real):
        def name_file(source, target, **options):
            inode = os.stat(source).st_ino
            seen.append((os.path.basename(target), inode))
            real(source, target, **options)

        return name_file

    monkeypatch.setattr(os, "fsync", fsync)
    for name in ("rename", "replace", "link"):
        monkeypatch.setattr(os, name, recorded(getattr(os, name)))
    return seen


def check_synced_before_named(events, name):
    inode = os.stat(name).st_ino
    assert ("synced", inode) in events[: events.index((name, inode))], name


def test_an_image_that_replaces_its_source_is_synced_first(cli, events):
    cli(f"apply {write_pattern('anat.nii')} -w {write_matrices()} -o anat.nii --overwrite")
    check_synced_before_named(events, "anat.nii")


def test_each_warp_of_a_group_that_is_adjusted_in_place_is_synced_first(cli, events):
    names = write_group()
    cli(["adjust", *names, "--in-place"])
    for name in names:
        check_synced_before_named(events, name)
