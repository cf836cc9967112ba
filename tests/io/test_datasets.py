"""Ordinary files give the same result as clean ones. nibabel writes and reads the other side."""

import gzip
import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    ORIENTATIONS,
    SHAPE,
    centred,
    close,
    image,
    noise,
    places,
    read,
    waves,
    write,
    write_warp,
)
from hypothesis import given
from hypothesis import strategies as st

import voxwarp
from voxwarp.io.images.attributes import format_head, format_xml, parse_head, parse_xml
from voxwarp.io.selectors import parse_selector

DATA = np.abs(noise(1, SHAPE, 4) * 20).round()


def loaded(name):
    return voxwarp.load(name).numpy()


@pytest.mark.parametrize(
    "line",
    [
        "apply {}data.nii -w {}warp.nii",
        "apply data.nii -w INV({}warp.nii) --interp cubic",
        "funcs {}warp.nii --all --stencil central",
        "blur {}data.nii --mask mask.nii --fwhm 7 --nbhd NULL",
    ],
)
def test_results_do_not_depend_on_axis_order(cli, line):
    originals = {
        "warp": image(waves(places())[:, :, :, None]),
        "data": image(noise(0.7, SHAPE, 4)),
        "mask": image(DATA[..., 0] * 0.1),
    }
    for name, original in originals.items():
        original.to_filename(f"{name}.nii")
    cli(line.replace("{}", "") + " -o expected.nii")
    for orientation in ORIENTATIONS:
        for name in ("warp", "data"):
            originals[name].as_reoriented(orientation).to_filename(f"turned_{name}.nii")
        cli(line.replace("{}", "turned_") + " -o found --overwrite")
        found = nibabel.as_closest_canonical(voxwarp.load("found+orig").to_nibabel())
        close(found.affine, AFFINE, 1e-5)
        close(found.get_fdata().squeeze(), read("expected.nii"), 3e-4)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_every_type_in_either_byte_order(kind, code, order):
    kind(DATA.astype(code), AFFINE, kind.header_class(endianness=order), dtype=code).to_filename("x.nii")
    assert nibabel.load("x.nii").header.endianness == order
    np.testing.assert_array_equal(loaded("x.nii"), DATA)


def test_slope_and_intercept():
    nibabel.Nifti1Image(DATA / 7 - 1000, AFFINE, dtype=np.int16).to_filename("x.nii")
    assert nibabel.load("x.nii").dataobj.inter != 0
    close(loaded("x.nii"), read("x.nii"), 1e-4)


def test_a_brik_with_mixed_types_factors_and_byte_order():
    voxwarp.save(voxwarp.load((DATA, AFFINE)), "x")
    attributes = parse_head(Path("x+orig.HEAD").read_bytes(), "x")
    attributes |= {
        "BRICK_TYPES": [0, 1, 3, 1],
        "BRICK_FLOAT_FACS": [0.0, 0.5, 0.0, -2.0],
        "BYTEORDER_STRING": "MSB_FIRST",
    }
    Path("x+orig.HEAD").write_bytes(format_head(attributes))
    stored = b"".join(
        volume.astype(code).tobytes()
        for volume, code in zip(DATA.T, ["u1", ">i2", ">f4", ">i2"], strict=True)
    )
    os.remove("x+orig.BRIK"), Path("x+orig.BRIK.gz").write_bytes(gzip.compress(stored))
    for name in ("x+orig", "x+orig.", "x+orig.HEAD", "x+orig.BRIK", "x+orig.BRIK.gz"):
        np.testing.assert_array_equal(loaded(name), DATA * [1, 0.5, 1, -2])


def with_forms(sform, qform, units="mm"):
    made = nibabel.Nifti1Image(DATA.astype(np.float32), None)
    made.header.set_zooms((2, 2.5, 3, 1))
    made.header.set_sform(sform, int(sform is not None))
    made.header.set_qform(qform, int(qform is not None))
    made.header.set_xyzt_units(units)
    made.to_filename("x.nii")
    return voxwarp.load("x.nii").affine


def test_forms_and_units():
    oblique = centred(spacing=(-2, 2.5, 3), degrees=(10, 170, -20))
    close(with_forms(oblique, None), oblique, 1e-5)
    close(with_forms(None, oblique), oblique, 1e-4)
    for units, scale in (("meter", 1e-3), ("micron", 1e3)):
        close(with_forms(np.diag([scale] * 3 + [1]) @ oblique, None, units), oblique, 1e-5)
    with pytest.warns(voxwarp.VoxwarpWarning, match="sform and qform disagree"):
        close(with_forms(AFFINE, oblique), AFFINE, 1e-5)
    with pytest.warns(voxwarp.VoxwarpWarning, match="neither"):
        close(with_forms(None, None), np.diag([2, 2.5, 3, 1]), 0)


@pytest.mark.parametrize(
    "name",
    [
        "a b.nii",
        "s[1].nii.gz",
        "a,b+c.NII",
        "Ünï (1)+orig.NII.GZ",
        "pair.hdr",
        "pair.img.gz",
        "PAIR.IMG",
        "-.nii",
    ],
)
def test_awkward_names_links_and_read_only_files(cli, name):
    write_warp(name), os.mkdir("sub dir")
    os.chmod(name, 0o444)
    os.symlink(name, "link.nii")
    for step in [name, *["link.nii"] * (".nii" in name.lower())]:
        cli(["calc", "--overwrite", "--", f"&readnwarp({step}) &write(sub dir/{name})"])
        cli(["3dNwarpCat", "-overwrite", "-warp1", f"INV(INV(sub dir/{name}))", "-prefix", "out.nii"])
        close(read("out.nii"), waves(places()), 1e-6)


def test_gzip_of_many_members_and_warps_in_4d():
    raw = Path(write("x.nii", waves(places()))).read_bytes()
    Path("y.nii.gz").write_bytes(b"".join(gzip.compress(raw[n : n + 5000]) for n in range(0, len(raw), 5000)))
    close(voxwarp.load_warp("y.nii.gz").numpy(), waves(places()), 1e-6)


@pytest.mark.parametrize("shape", [(9, 8, 1), (1, 8, 9), (2, 3, 2), (1, 1, 1)])
def test_axes_shorter_than_a_kernel(backend, shape):
    warp = voxwarp.load_warp((np.broadcast_to([0.3, -0.2, 0.1], (*shape, 3)), AFFINE))
    close(warp.invert().then(warp.sqrt(), "wsinc5").numpy(), [-0.15, 0.1, -0.05], 1e-4)
    close(voxwarp.apply(warp, (np.full(shape, 7.5), AFFINE)).numpy(), 7.5, 0)


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
def test_selectors(name):
    write(name, DATA)
    for selector, chosen in (("0..$(2)", [0, 2]), ("3,0,0", [3, 0, 0]), ("$..1", [3, 2, 1]), ("1-2", [1, 2])):
        np.testing.assert_array_equal(loaded(f"{name}[{selector}]"), DATA[..., chosen])


def test_nan_in_an_image_counts_as_zero_and_never_spreads(cli):
    clean, dirty = DATA.copy(), DATA.copy()
    clean[9, 9, 9, :3], dirty[9, 9, 9, :3] = 0, [np.nan, np.inf, -np.inf]
    cli(f"apply {write('clean.nii', clean)} -w {write_warp()} -o expected.nii")
    said = cli(f"apply {write('dirty.nii', dirty)} -w warp.nii -o out.nii", warns="dirty.nii: 3 values").err
    assert said.count("warning") == 1
    close(read("out.nii"), read("expected.nii"), 0)


def test_nan_in_a_warp_names_its_voxel(cli):
    field = waves(places())
    field[3, 4, 5, 1] = np.nan
    cli(f"funcs {write('w.nii', field)} -o out.nii", fails="w.nii: the displacement at voxel (3, 4, 5)")


@pytest.mark.parametrize(
    ("member", "value"), [("intent_code", 1 << 30), ("toffset", 1e300), ("intent_p1", 1e300)]
)
def test_nifti2_notes_too_large_for_nifti1_are_dropped(member, value):
    made = nibabel.Nifti2Image(DATA[..., 0], AFFINE)
    made.header["intent_code"], made.header[member] = 3, value
    made.to_filename("x.nii")
    voxwarp.save(voxwarp.load("x.nii"), "y.nii")
    assert nibabel.load("y.nii").header[member] == 0


def test_a_damaged_file_is_refused(cli):
    raw = bytearray(Path(write_warp("w.nii.gz")).read_bytes())
    raw[-6] ^= 1  # in the checksum
    Path("sum.nii.gz").write_bytes(raw), Path("empty.nii").touch(), Path("text.nii").write_text("hello " * 99)
    os.truncate(write_warp("cut.nii"), 9000), os.mkdir("folder.nii")
    voxwarp.save(voxwarp.load("w.nii.gz"), "lone"), os.remove("lone+tlrc.BRIK")
    for name in (
        "sum.nii.gz",
        "empty.nii",
        "text.nii",
        "cut.nii",
        "folder.nii",
        "lone+tlrc",
        "w.nii.gz[0..5]",
    ):
        cli(["funcs", name, "-o", "out.nii"], fails=name)


TEXT = st.text(
    st.characters(codec="utf-8", min_codepoint=32, exclude_characters="~", exclude_categories=["Cc"]),
    min_size=1,
    max_size=12,
)


@given(
    shape=st.tuples(*[st.integers(1, 5)] * 3),
    labels=st.lists(
        TEXT | st.sampled_from(['"/><x>&amp;', "type = float-attribute"]), min_size=1, max_size=3
    ),
    degrees=st.tuples(*[st.floats(-180, 180)] * 3),
    space=st.sampled_from(["ORIG", "MNI", "TT_N27", "NMT2"]),
    ending=st.sampled_from([".nii", ".nii.gz", ".hdr", "", ".BRIK.gz"]),
)
def test_what_is_written_is_read_back(shape, labels, degrees, space, ending):
    shutil.rmtree("new", ignore_errors=True), os.mkdir("new")
    volume = voxwarp.load(
        (np.random.default_rng(0).random((*shape, len(labels))), centred(shape, (-0.05, 2, 3), degrees))
    )
    table = {"VALUE_LABEL_DTABLE": f'<VALUE_LABEL_DTABLE>\n "1" "{labels[0]}"\n</VALUE_LABEL_DTABLE>'}
    notes = {"labels": tuple(labels), "statistics": {0: (3, (12.5,))}, "tables": table}
    header = replace(volume.header, grid=replace(volume.header.grid, space=space), tr=1.5, **notes)
    voxwarp.save(replace(volume, header=header), f"new/x{ending}")
    name = max(Path("new").iterdir(), key=lambda path: path.suffix in (".HEAD", ".hdr"))
    back = voxwarp.load(name)
    assert {key: getattr(back.header, key) for key in notes} == notes and back.header.grid.space == space
    close(back.numpy(), volume.numpy(), 0), close(back.affine, volume.affine, 1e-5)
    if "type = " not in "".join(labels) and "".join(labels).isascii():  # nibabel's HEAD reader needs this
        close(nibabel.load(name).get_fdata().reshape(volume.data.shape), volume.numpy(), 0)
        close(nibabel.load(name).affine, volume.affine, 1e-5)


@given(
    value=st.text(st.characters(codec="utf-8", min_codepoint=32, exclude_categories=["Cc"]), max_size=1200)
)
def test_any_text_stays_text(value):
    attributes = {"NOTE": value, "AFTER": [1.5]}
    assert (
        parse_head(format_head(attributes), "x") == attributes == parse_xml(format_xml(attributes, []), "x")
    )


@given(
    ending=st.sampled_from(["+orig.HEAD", ".nii"]),
    edits=st.lists(
        st.tuples(st.integers(0, 1000), st.binary(max_size=4) | st.sampled_from([b"-9", b"1e99", b"nan"])),
        max_size=4,
    ),
)
def test_a_mutated_header_is_read_or_refused(ending, edits):
    voxwarp.save(voxwarp.load((DATA[:3, :3, :3], AFFINE)), f"x{ending}", overwrite=True)
    raw = bytearray(Path(f"x{ending}").read_bytes())
    for position, patch in edits:
        raw[position : position + len(patch)] = patch
    Path(f"x{ending}").write_bytes(raw)
    with warnings.catch_warnings(action="ignore"):
        try:
            assert np.isfinite(loaded(f"x{ending}")).all()
        except voxwarp.VoxwarpError as error:
            assert "x" in str(error)


@given(selector=st.text("0123456789$.,-() a", max_size=12))
def test_a_selector_stays_in_range_or_is_refused(selector):
    try:
        assert set(parse_selector(selector, 12, ["a"], "x")) <= set(range(12))
    except voxwarp.VoxwarpError as error:
        assert "selector" in str(error)
