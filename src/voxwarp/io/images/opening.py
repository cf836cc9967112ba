"""From a name to an open dataset: selectors, wildcards and lists, and waiting for whoever is replacing it."""

import contextlib
import itertools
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
_SHOWN_CHARACTERS = 500  # of a name that is not found
_WORD = re.compile(r"(?:\[[^][]*\]|<[^<>]*>|\S)+")  # a space inside a selector does not end it
_SELECTORS = re.compile(r"(\[[^][]*\]|<[^<>]*>){0,2}$")
# Patterns for forms of name that AFNI takes and voxwarp does not, each with the reason to give.
_UNSUPPORTED = {
    r"^3dcalc[( ]": "3dcalc( ) is supported only in AFNI's spellings of the commands, as a whole argument",
    r"^(https?|ftp)://": "datasets cannot be fetched from the network; download it first",
    r"^jRandomDataset:": "AFNI's random datasets are not supported",
    r"^1D:": "numbers given as text are supported for points and matrices, not for images",
    r"\[count(_afni)? ": "[count ...] selectors are not supported; write the list out, or use [1dcat FILE]",
    r"\{.*\}$": "{...} selects rows of a text file, and is not supported for images",
}


def dataset_exists(name: str) -> bool:
    """Return whether `name` stands for a dataset whose header file exists."""
    return locate(name) is not None


def select_volumes(header: Header, selector: str | None, inputs: "Inputs") -> tuple[Header, Sequence[int]]:
    """Return the header of the volumes that `selector` picks, and their indices in the file.

    `selector` is what stood inside [...], or None for all. `1dcat FILE` takes the indices from a text file.
    """
    if selector is None:
        return header, range(header.count)
    listed = re.fullmatch(r"\s*1dcat\s+(.+?)\s*", selector)
    if listed:
        inputs.files.add(text_file_of(listed[1]))
        selector = ",".join(f"{number:.15g}" for number in read_table(listed[1]).T.flat)
    elif re.match(r"\s*count(_afni)?\s", selector):
        raise _not_found(header.name)
    indices = parse_selector(selector, header.count, header.labels, header.name)
    return header.selected(indices), indices


def _not_found(name: str) -> VoxwarpError:
    """Return the error that best explains why `name` cannot be opened. For a foreign format, raise it."""
    for path, _, _ in readings(name):
        if not is_file(Path(path)):
            continue
        refuse_foreign(path)
        if not candidates(path):
            return Unsupported(
                f"{name}: is not named as a dataset (.nii, .nii.gz, .hdr, .HEAD, .mgz or .mgh)"
            )
    for pattern, reason in _UNSUPPORTED.items():
        if re.search(pattern, name):
            return Unsupported(f"{name[:_SHOWN_CHARACTERS]}: {reason}")
    return VoxwarpError(f"{name[:_SHOWN_CHARACTERS]}: no such file")


def _possible_files(name: str) -> set[Path]:
    """Return every header and data file that `name` could stand for, whether or not it exists."""
    if "\0" in name:
        return set()
    paths = set()
    for selected in readings(name):
        for files in candidates(selected.path):
            paths |= {files.header, files.data}
    return paths


def _read_header(
    name: str, files: DatasetFiles, selectors: Selected, inputs: "Inputs", header_only: bool
) -> Dataset | None:
    """Read the header in `files` and return their dataset, or None if it was replaced meanwhile.

    Unless `header_only`, the data file must exist, and be large enough for what the header claims.
    """
    header_file = inputs.current(files.header)
    data_file = inputs.current(files.data)
    with reading(name):
        header_status = header_file.stat()
        compression = compression_of(header_file)
        with open_bytes(header_file, compression) as file:
            header, layout = files.format.decode(file, name, inputs.qform_first)
    data_status = None
    if not header_only:
        with reading(name if files.is_single else str(files.data)):
            if not files.is_single:  # bare data may start like a gzip stream by chance, so its name counts
                compression = compression_of(data_file) if is_compressed_name(files.data) else ""
            data_status = data_file.stat()
    # A commit takes the header away first and brings it back last. So if the header is unchanged, the data
    # that was found belongs to it.
    if not is_file(header_file) or stamp(header_file.stat()) != stamp(header_status):
        return None

    data_stamp = None
    if data_status:
        data_stamp = stamp(data_status)
        size = data_status.st_size
        needed = layout.starts(header.grid.voxels)[-1]
        if needed > size * GREATEST_RATIO[compression]:
            raise VoxwarpError(
                f"{name}: the file is cut short: its header claims {needed} bytes, and it has {size}"
            )
        require_memory(header.grid.voxels, name)
    inputs.files.add(files.header)
    if not header_only:
        inputs.files.add(files.data)
    header, indices = select_volumes(header, selectors.volumes, inputs)
    value_selector = None
    if selectors.values:
        value_selector = parse_value_selector(selectors.values, header.tables, name)
    return Dataset(
        header, files, data_file, data_stamp, compression, layout, indices, value_selector, inputs.threads
    )


def _open_one(name: str, inputs: "Inputs", header_only: bool) -> Dataset | None:
    """Open the one dataset that `name` stands for, or return None if no file has that name.

    Another run may be replacing it. So a failure counts only if its files stood still meanwhile, and
    otherwise this tries again.
    """
    possible = sorted(_possible_files(name))

    def state() -> list[object]:
        real_paths = [Path(os.path.realpath(path)) for path in possible]
        return [(hidden.has_leftovers(path), _stamp_or_none(path)) for path in real_paths]

    def stood_still_since(before: list[object]) -> bool:
        return not _is_being_replaced(possible) and state() == before

    for _ in range(ATTEMPTS):
        for path in possible:
            recovery.settle(path)
        before = state()
        try:
            found = locate(name, lambda path: is_file(inputs.current(path)))
            if found:
                dataset = _read_header(name, *found, inputs, header_only)
                if dataset:
                    return dataset
        except VoxwarpError:
            if stood_still_since(before):
                raise
            continue
        if not found and stood_still_since(before):
            return None
    raise VoxwarpError(f"{name}: other programs keep replacing it")


def _stamp_or_none(path: Path) -> object:
    with contextlib.suppress(OSError):
        return stamp(path.stat())
    return None


def _is_being_replaced(paths: Sequence[Path]) -> bool:
    """Return whether a commit has moved any of the files to its backup, and has not yet replaced it."""
    return any(
        os.path.lexists(hidden.backup_of(Path(os.path.realpath(path)))) and not is_file(path)
        for path in paths
    )


def _selectors_of(word: str) -> str:
    """Return the [...] and <...> that a word ends with, or "" if it has none."""
    match = _SELECTORS.search(word)
    assert match  # the pattern also matches the empty end of any word
    return match[0]


def _with_numbers_aligned(name: str) -> str:
    """Return a name with its numbers padded, so that names sort by the numbers' values."""
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name)


def _matching_datasets(wildcard: str, inputs: "Inputs") -> list[str]:
    """Return the header file of each dataset that a wildcard matches. It may leave out .HEAD."""
    matches = inputs.files.matches(wildcard) or inputs.files.matches(f"{wildcard.rstrip('.')}.HEAD")
    headers = []
    for match in matches:
        found = locate(match)
        if found:
            files, _ = found
            headers.append(str(files.header))
    if not headers:
        raise VoxwarpError(f"{wildcard}: no dataset matches this wildcard")
    headers = list(dict.fromkeys(headers))  # both files of a pair may have matched
    for earlier, later in itertools.pairwise(headers):
        if _with_numbers_aligned(earlier) > _with_numbers_aligned(later):
            warn(
                f"{wildcard}: its matches are joined in the order of their letters, as in AFNI, "
                f"so {earlier} comes before {later}; list them in the order that you mean"
            )
            break
    return headers


def _expanded(name: str, inputs: "Inputs") -> list[str]:
    """Return the names of the datasets that a list, a wildcard or `filelist:FILE` stands for.

    If only the last name in a list has selectors, they apply to all.
    """
    if name.startswith("filelist:"):
        list_file = name.removeprefix("filelist:")
        inputs.files.add(list_file)
        name = " ".join(read_lines(list_file))
    words = _WORD.findall(name)
    paths = [readings(word)[-1].path for word in words]
    selectors = [_selectors_of(word) for word in words]
    if not any(selectors[:-1]):
        selectors = selectors[-1:] * len(words)
    names = []
    for path, selector in zip(paths, selectors, strict=True):
        if re.search(r"[*?]", path) and not dataset_exists(path):
            names += [match + selector for match in _matching_datasets(path, inputs)]
        else:
            names.append(path + selector)
    return names


def _joined(name: str, parts: Sequence[Dataset]) -> JoinedDatasets:
    """Return several datasets as one time series, on the grid of the first.

    They must agree in shape, and all be real or all complex. The TR is the first that any has, or 1 second.
    """
    headers = [part.header for part in parts]
    first = headers[0]
    count = sum(header.count for header in headers)
    if count > MAX_VOLUMES:
        raise VoxwarpError(f"{name}: joins {count} volumes, and the limit is {MAX_VOLUMES}")
    for header in headers:
        if (header.grid.shape, header.dtype) != (first.grid.shape, first.dtype):
            raise VoxwarpError(
                f"{header.name} ({header.grid}) cannot be joined to {first.name} ({first.grid})"
            )
        if not header.grid.matches(first.grid):
            warn(
                f"{header.name} lies elsewhere than {first.name}; as in AFNI, they are joined voxel for voxel"
            )
    labels: list[str] = []
    if any(header.labels for header in headers):
        for header in headers:
            labels += header.labels or [f"#{index}" for index in range(header.count)]
    are_stored_alike = len({header.stored_dtype for header in headers}) == 1
    joined = replace(
        first,
        name=name,
        count=count,
        stored_dtype=first.stored_dtype if are_stored_alike else None,
        storage_step=max(header.storage_step for header in headers),
        tr=next((header.tr for header in headers if header.tr), 1.0),
        labels=tuple(labels),
        statistics={},
        intent=0,
    )
    return JoinedDatasets(joined, parts)


def open_dataset(name: str, inputs: "Inputs", header_only: bool = False) -> Dataset | JoinedDatasets:
    """Open the dataset, list or wildcard that `name` stands for.

    With `header_only` the data may be absent.
    """
    dataset = _open_one(name, inputs, header_only)
    if dataset:
        return dataset
    if "\0" in name or any(re.search(pattern, name) for pattern in _UNSUPPORTED) or is_file(Path(name)):
        raise _not_found(name)
    parts: list[Dataset] = []
    for part_name in _expanded(name, inputs):
        part = None
        if part_name != name:  # that has been tried already
            part = _open_one(part_name, inputs, header_only)
        if not part:
            # If even the first word is no dataset, the name was probably not meant as a list.
            raise _not_found(part_name if parts else name)
        parts.append(part)
    if not parts:
        raise _not_found(name)
    return parts[0] if len(parts) == 1 else _joined(name, parts)
