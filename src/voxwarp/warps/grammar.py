"""The text forms of chains and calculator expressions, parsed to plain data.

A file's name may hold brackets, colons, commas or spaces. So the parsers take a function `exists`, which says
whether some text names a file, and they leave such text whole.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import field, replace

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_value
from voxwarp.limits import MAX_STEPS

MAX_NESTING = 16
MAX_MARKS = 20 * MAX_STEPS  # brackets and separators in one text
LONGEST_QUOTE = 300  # characters of the user's text that a message repeats
LARGEST_NUMBER = 1e9
TOOLS = ("afni", "itk", "fsl", "spm", "niftyreg", "freesurfer", "minc")
# What a user can say that an unmarked field holds.
MEANINGS = tuple(
    f"{units}-{kind}" for units in ("ras", "lps", "fsl", "voxel") for kind in ("positions", "displacements")
)
FORMATS = (*TOOLS, *MEANINGS)

# A wrapper goes around a step, as in INV(warp.nii). A prefix goes before a file's name, as in AP:shift.nii.
_WRAPPER = re.compile(
    rf"(INV|INVERT|INVERSE|SQRT|SQRTINV|INVSQRT|IDENT|{'|'.join(FORMATS)})\((.*)\)", re.I | re.S
)
_AS_IN_ANTS = re.compile(
    r"\[\s*(.+?)\s*,\s*([01])\s*\]", re.S
)  # [file,1] is the inverse, and [file,0] is not
_PREFIX = re.compile(r"(RL|LR|AP|PA|IS|SI|VEC|UNI|FAC):(.*)", re.I | re.S)
_AXES = {"RL": 0, "LR": 0, "AP": 1, "PA": 1, "IS": 2, "SI": 2}  # the DICOM axis that a prefix names


def shortened(text: str) -> str:
    """Return `text`, cut short if it is too long to repeat in a message."""
    if len(text) <= LONGEST_QUOTE:
        return text
    return f"{text[:LONGEST_QUOTE]}..."


def split_outside_brackets(text: str, separators: str) -> Iterator[str]:
    """Yield the parts of `text` between those `separators` that lie outside all round and square brackets.

    A part may be empty. A space at the end of `separators` stands for all white space.
    """
    marks = rf"[][()]|[{separators}]".replace(" ]", r"\s]+")
    depth = 0
    start = 0
    for count, mark in enumerate(re.finditer(marks, text)):
        if count > MAX_MARKS:
            raise VoxwarpError(f"'{shortened(text)}' is too long: the limit is {MAX_STEPS} steps")
        if mark[0] in "([":
            depth += 1
        elif mark[0] in ")]":
            depth = max(0, depth - 1)
        elif depth == 0:
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]


def _words(text: str, separators: str) -> list[str]:
    """Split `text` into one word for each step. Refuse it if there are none, or too many."""
    words = [word for word in split_outside_brackets(text, separators) if word]
    if not 1 <= len(words) <= MAX_STEPS:
        raise VoxwarpError(f"'{shortened(text)}' has {len(words)} steps; there must be 1 to {MAX_STEPS}")
    return words


def _numbers(text: str, count: int, word: str) -> tuple[float, ...]:
    """Parse exactly `count` numbers with commas between them. A refusal quotes `word`."""
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = ()
    if len(values) != count or not all(abs(value) < LARGEST_NUMBER for value in values):
        noun = "numbers" if count > 1 else "number"
        raise VoxwarpError(f"{shortened(word)}: needs {count} finite {noun}")
    return values


@frozen_value
class Link:
    """One step of a chain, before any file is read."""

    name: str  # of the file, without wrappers or a prefix
    inverted: bool = False
    roots: int = 0  # how many times its square root is taken
    identity: bool = False  # the step is no displacement, on the file's grid
    direction: tuple[float, ...] | None = None  # the file holds one displacement, along this DICOM vector
    factors: tuple[float, ...] | None = None  # these multiply the displacement's three components
    format: str | None = None  # one of FORMATS, if the user named it
    images: tuple[str, ...] = ()  # its source and reference, for a format that depends on them
    word: str = field(default="", compare=False)  # the step as it was written


def _with_prefix(link: Link, exists: Callable[[str], bool]) -> Link:
    """Return `link` with any prefix taken off its name, and stored as its `factors` or its `direction`.

    `FAC:a,b,c:file` gives factors. A direction is an axis such as `AP:file`, or `VEC:a,b,c:file`, which is
    scaled to length 1, or `UNI:a,b,c:file`, which is not. A factor may follow it, as in `AP:0.5:file`.
    """
    word = link.name
    if exists(word):
        return link
    prefix = _PREFIX.fullmatch(word)
    if not prefix:
        return link
    kind, rest = prefix[1].upper(), prefix[2]
    if kind in _AXES:
        vector = tuple(float(axis == _AXES[kind]) for axis in range(3))
    else:
        numbers, _, rest = rest.partition(":")
        vector = _numbers(numbers, 3, word)
    if kind == "FAC":
        return replace(link, name=rest, factors=vector)
    factor = 1.0
    starts_with_number = re.match(r"[-+.\d][^:/]*:", rest)
    if starts_with_number and not exists(rest):
        number, _, rest = rest.partition(":")
        (factor,) = _numbers(number, 1, word)
    length = math.hypot(*vector)
    if length < 1e-6 or factor == 0:
        raise VoxwarpError(f"{shortened(word)}: the direction or its factor is zero")
    if kind == "VEC":
        factor /= length
    return replace(link, name=rest, direction=tuple(factor * part for part in vector))


def _is_balanced(text: str) -> bool:
    """Return whether no bracket closes before it opens, as one does inside `FSL(a) FSL(b)`."""
    depths = itertools.accumulate(1 if mark == "(" else -1 for mark in re.findall(r"[()]", text))
    return min(depths, default=0) >= 0


def _outer_wrapper(text: str, exists: Callable[[str], bool]) -> tuple[str, str] | None:
    """Return the lower-case name of the wrapper around all of `text`, and what it holds; or None."""
    if exists(text):
        return None
    if in_brackets := _AS_IN_ANTS.fullmatch(text):
        name, flag = in_brackets.groups()
        if exists(name) or not re.search(r"[][]", name):
            return ("inv" if flag == "1" else ""), name
    wrapper = _WRAPPER.fullmatch(text)
    if not wrapper:
        return None
    kind, inner = wrapper[1].lower(), wrapper[2].strip()
    if _is_balanced(inner) or exists(inner):
        return kind, inner
    return None


def _link(word: str, exists: Callable[[str], bool]) -> Link:
    """Parse one step of a chain, by taking off its wrappers from the outside in, and then its prefix."""
    link = Link(word, word=word)
    for _ in range(MAX_NESTING):
        wrapper = _outer_wrapper(link.name, exists)
        if wrapper is None:
            return _with_prefix(link, exists)
        kind, inner = wrapper
        if kind.startswith(("fsl", "voxel")) and not exists(inner):
            inner, *images = (part.strip() for part in split_outside_brackets(inner, ","))
            if len(images) not in (0, 2):
                raise VoxwarpError(f"{shortened(word)}: write {kind.upper()}(transform,source,reference)")
            link = replace(link, images=tuple(images))
        link = replace(link, name=inner)
        if kind in FORMATS:
            if link.format not in (None, kind):
                raise VoxwarpError(f"{shortened(word)}: names two formats for one file")
            link = replace(link, format=kind)
        if "inv" in kind:
            link = replace(link, inverted=not link.inverted)
        if "sqrt" in kind:
            link = replace(link, roots=link.roots + 1)
        if kind == "ident":
            link = replace(link, identity=True)
    raise VoxwarpError(f"{shortened(word)}: nested more than {MAX_NESTING} deep")


def parse_chain(text: str, exists: Callable[[str], bool]) -> list[Link]:
    """Parse a chain whose steps are separated by white space or semicolons.

    Text that names one existing file is one step, whatever spaces or brackets it holds.
    """
    try:
        whole = _link(text, exists)
        if exists(whole.name):
            return [whole]
    except VoxwarpError:
        pass  # as several steps it may still make sense
    return [_link(word, exists) for word in _words(text, "; ")]


@frozen_value
class Operation:
    """One operator of the calculator, with its arguments."""

    name: str  # its main name, in lower case, whichever synonym was written
    word: str  # as it was written, for messages
    files: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()


_SYNONYMS = {
    "readwarp": "readnwarp",
    "mult": "compose",
    "*": "compose",
    "inverse": "invert",
    "sqrtinv": "invsqrt",
    "square": "sqr",
}
_TAKE_A_FILE = ("readnwarp", "identwarp", "readpoly", "read4x4", "write")
_TAKE_NOTHING = ("dup", "pop", "compose", "invert", "sqrt", "invsqrt", "sqrtpair", "sqr")
_DEFAULT_NUMBERS = {"swap": (0.0, 1.0), "sum": (1.0, 1.0)}


def _source_and_prefix(text: str, word: str, exists: Callable[[str], bool]) -> tuple[str, str]:
    """Split the argument of `&apply(source,prefix)`. A refusal quotes `word`.

    Either name may hold commas. The split is at the first comma that follows an existing file's name, or
    failing that at the first that has text on both sides.
    """
    parts = list(split_outside_brackets(text, ","))[:MAX_NESTING]
    splits = []
    for count in range(1, len(parts)):
        comma = len(",".join(parts[:count]))
        source, prefix = text[:comma].strip(), text[comma + 1 :].strip()
        if source and prefix:
            splits.append((source, prefix))
    if not splits:
        raise VoxwarpError(f"{word}: write &apply(source,prefix)")
    for source, prefix in splits:
        if exists(source):
            return source, prefix
    return splits[0]


def _operation(text: str, exists: Callable[[str], bool]) -> Operation:
    """Parse one operator, such as `&scale(0.5)`. It may begin with &, % or @, or with none of them."""
    word = shortened(text)
    match = re.fullmatch(r"[&%@]?([^()]*)(?:\((.*)\))?", text, re.S)
    if not match:
        raise VoxwarpError(f"{word}: the brackets do not match")
    written_name = match[1].lower()
    name = _SYNONYMS.get(written_name, written_name)
    argument = (match[2] or "").strip()
    if name in _TAKE_A_FILE:
        if not argument:
            raise VoxwarpError(f"{word}: needs a file name in brackets")
        return Operation(name, word, files=(argument,))
    if name in _TAKE_NOTHING:
        if argument:
            raise VoxwarpError(f"{word}: takes no argument")
        return Operation(name, word)
    if name == "apply":
        return Operation(name, word, files=_source_and_prefix(argument, word, exists))
    if name == "scale":
        return Operation(name, word, numbers=_numbers(argument, 1, word))
    if name not in _DEFAULT_NUMBERS:
        raise VoxwarpError(f"{word}: unknown operator")
    numbers = _numbers(argument, 2, word) if argument else _DEFAULT_NUMBERS[name]
    if name == "swap":
        are_positions = all(number >= 0 and number.is_integer() for number in numbers)
        if numbers[0] == numbers[1] or not are_positions:
            raise VoxwarpError(f"{word}: needs two different whole numbers, 0 or more")
    return Operation(name, word, numbers=numbers)


def parse_expression(text: str, exists: Callable[[str], bool]) -> list[Operation]:
    """Parse an expression of the calculator, whose operators are separated by white space or backticks."""
    return [_operation(word, exists) for word in _words(text, "` ")]
