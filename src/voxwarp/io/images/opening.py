"""From a name to an open dataset: selectors, wildcards and lists, and waiting for whoever is replacing it."""

import contextlib
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.io.atomic import hidden, recovery
from voxwarp.io.atomic.contents import stamp
from voxwarp.io.compression import GREATEST_RATIO, compression_of, open_bytes, reading
from voxwarp.io.foreign import refuse_foreign
from voxwarp.io.images.dataset import Dataset, JoinedDatasets
from voxwarp.io.images.names import (
    DatasetFiles,
    Selected,
    candidates,
    is_compressed_name,
    is_file,
    locate,
    readings,
)
from voxwarp.io.selectors import parse_selector, parse_value_selector
from voxwarp.io.text import read_lines, read_table, text_file_of
from voxwarp.limits import MAX_VOLUMES, require_memory
from voxwarp.messages import warn
from voxwarp.volume import Header

if TYPE_CHECKING:
    from voxwarp.io.inputs import Inputs

ATTEMPTS = 20  # to open a dataset that others keep replacing
_UNSUPPORTED = {
    r"^3dcalc[( ]": "3dcalc( ) is supported only in AFNI's spellings of the commands, as a whole argument",
    r"^(https?|ftp)://": "datasets cannot be fetched from the network; download it first",
    r"^jRandomDataset:": "AFNI's random datasets are not supported",
    r"^1D:": "numbers given as text are supported for points and matrices, not for images",
    r"\[count(_afni)? ": "[count ...] selectors are not supported; write the list out, or use [1dcat FILE]",
    r"\{.*\}$": "{...} selects rows of a text file, and is not supported for images",
}


def dataset_exists(name: str) -> bool:
    return locate(name) is not None


def select_volumes(header: Header, selector: str | None, inputs: "Inputs") -> tuple[Header, Sequence[int]]:
    if selector is None:
        return header, range(header.count)
    if listed := re.fullmatch(r"\s*1dcat\s+(.+?)\s*", selector):
        inputs.files.add(text_file_of(listed[1]))
        selector = ",".join(f"{number:.15g}" for number in read_table(listed[1]).T.flat)
    elif re.match(r"\s*count(_afni)?\s", selector):
        raise _not_found(header.name)
    indices = parse_selector(selector, header.count, header.labels, header.name)
    return header.selected(indices), indices


def _not_found(name: str) -> VoxwarpError:
    for path in (one.path for one in readings(name) if is_file(Path(one.path))):
        refuse_foreign(path)
        if not candidates(path):
            return Unsupported(
                f"{name}: is not named as a dataset (.nii, .nii.gz, .hdr, .HEAD, .mgz or .mgh)"
            )
    for reason in (reason for pattern, reason in _UNSUPPORTED.items() if re.search(pattern, name)):
        return Unsupported(f"{name[:500]}: {reason}")
    return VoxwarpError(f"{name[:500]}: no such file")


def _possible_files(name: str) -> set[Path]:
    pairs = (
        [files for reading in readings(name) for files in candidates(reading.path)]
        if "\0" not in name
        else []
    )
    return {path for files in pairs for path in (files.header, files.data)}


def _read_header(
    name: str, files: DatasetFiles, chosen: Selected, inputs: "Inputs", header_only: bool
) -> Dataset | None:
    """None if the dataset was replaced meanwhile."""
    header_file, data_file = inputs.current(files.header), inputs.current(files.data)
    with reading(name):
        before = header_file.stat()
        with open_bytes(header_file, compression := compression_of(header_file)) as file:
            header, layout = files.format.decode(file, name, inputs.qform_first)
    data = None
    if not header_only:
        with reading(name if files.is_single else str(files.data)):
            if not files.is_single:  # bare data may start like a gzip stream by chance
                compression = compression_of(data_file) if is_compressed_name(files.data) else ""
            data = data_file.stat()
    # A commit takes the header away first and brings it back last, so the data found belongs to it.
    if not is_file(header_file) or stamp(header_file.stat()) != stamp(before):
        return None
    if data:
        needed = layout.starts(header.grid.voxels)[-1]
        if needed > data.st_size * GREATEST_RATIO[compression]:
            raise VoxwarpError(
                f"{name}: the file is cut short: its header claims {needed} bytes, and it has {data.st_size}"
            )
        require_memory(header.grid.voxels, name)
    for path in (files.header,) if header_only else (files.header, files.data):
        inputs.files.add(path)
    header, indices = select_volumes(header, chosen.volumes, inputs)
    values = parse_value_selector(chosen.values, header.tables, name) if chosen.values else None
    return Dataset(
        header,
        files,
        data_file,
        data and stamp(data),
        compression,
        layout,
        indices,
        values,
        inputs.threads,
    )


def _open_one(name: str, inputs: "Inputs", header_only: bool) -> Dataset | None:
    """None if no file has that name."""
    possible = sorted(_possible_files(name))

    def state() -> list[object]:
        real = [Path(os.path.realpath(path)) for path in possible]
        return [(hidden.has_leftovers(path), _stamp_or_none(path)) for path in real]

    for _ in range(ATTEMPTS):
        for path in possible:
            recovery.settle(path)
        before = state()
        try:
            found = locate(name, lambda path: is_file(inputs.current(path)))
            if found and (dataset := _read_header(name, *found, inputs, header_only)):
                return dataset
        except VoxwarpError:
            if not _is_being_replaced(possible) and state() == before:
                raise
            continue
        if not found and not _is_being_replaced(possible) and state() == before:
            return None
    raise VoxwarpError(f"{name}: other programs keep replacing it")


def _stamp_or_none(path: Path) -> object:
    with contextlib.suppress(OSError):
        return stamp(path.stat())
    return None


def _is_being_replaced(paths: Sequence[Path]) -> bool:
    return any(
        os.path.lexists(hidden.backup_of(Path(os.path.realpath(path)))) and not is_file(path)
        for path in paths
    )


def _expanded(name: str, inputs: "Inputs") -> list[str]:
    """The names that a list or a wildcard stands for. A selector after the last applies to them all."""
    if name.startswith("filelist:"):
        inputs.files.add(name.partition(":")[2])
        name = " ".join(read_lines(name.partition(":")[2]))
    words = re.findall(r"(?:\[[^][]*\]|<[^<>]*>|\S)+", name)
    paths = [readings(word)[-1].path for word in words]
    selectors = [word[re.search(r"(\[[^][]*\]|<[^<>]*>){0,2}$", word).start() :] for word in words]  # type: ignore[union-attr]
    if not any(selectors[:-1]):
        selectors = selectors[-1:] * len(words)
    names = []
    for path, selector in zip(paths, selectors, strict=True):
        matches = [path]
        if re.search(r"[*?]", path) and not dataset_exists(path):
            found = (
                locate(match)
                for match in inputs.files.matches(path) or inputs.files.matches(f"{path.rstrip('.')}.HEAD")
            )
            matches = list(dict.fromkeys(str(pair[0].header) for pair in found if pair))
            if not matches:
                raise VoxwarpError(f"{path}: no dataset matches this wildcard")
        names += [match + selector for match in matches]
    return names


def _joined(name: str, parts: Sequence[Dataset]) -> JoinedDatasets:
    headers = [part.header for part in parts]
    first, count = headers[0], sum(header.count for header in headers)
    for header in headers:
        if (header.grid.shape, header.dtype) != (first.grid.shape, first.dtype) or count > MAX_VOLUMES:
            raise VoxwarpError(
                f"{header.name} ({header.grid}) cannot be joined to {first.name} ({first.grid})"
            )
        if not header.grid.matches(first.grid):
            warn(
                f"{header.name} lies elsewhere than {first.name}; as in AFNI, they are joined voxel for voxel"
            )
    labels = [
        label for header in headers for label in header.labels or [f"#{n}" for n in range(header.count)]
    ]
    joined = replace(
        first,
        name=name,
        count=count,
        stored_dtype=first.stored_dtype if len({header.stored_dtype for header in headers}) == 1 else None,
        tr=next(filter(None, (header.tr for header in headers)), 1.0),
        labels=tuple(labels) if any(header.labels for header in headers) else (),
        statistics={},
        intent=0,
    )
    return JoinedDatasets(joined, parts)


def open_dataset(name: str, inputs: "Inputs", header_only: bool = False) -> Dataset | JoinedDatasets:
    """Open the dataset, list or wildcard that `name` stands for.

    With `header_only` the data may be absent.
    """
    if dataset := _open_one(name, inputs, header_only):
        return dataset
    if "\0" in name or any(re.search(pattern, name) for pattern in _UNSUPPORTED) or is_file(Path(name)):
        raise _not_found(name)
    parts: list[Dataset] = []
    for part in _expanded(name, inputs):
        if part == name or not (dataset := _open_one(part, inputs, header_only)):
            raise _not_found(part if parts else name)
        parts.append(dataset)
    if not parts:
        raise _not_found(name)
    return parts[0] if len(parts) == 1 else _joined(name, parts)
