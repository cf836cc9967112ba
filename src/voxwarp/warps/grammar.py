"""The text forms of chains and calculator expressions, parsed to plain data."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from voxwarp.errors import VoxwarpError
from voxwarp.limits import MAX_STEPS

MAX_NESTING = 16
TOOLS = ("afni", "itk", "fsl", "spm", "niftyreg", "freesurfer", "minc")
# What a user can say that an unmarked field holds.
MEANINGS = tuple(
    f"{units}-{kind}" for units in ("ras", "lps", "fsl", "voxel") for kind in ("positions", "displacements")
)
FORMATS = (*TOOLS, *MEANINGS)

_WRAPPER = re.compile(
    rf"(INV|INVERT|INVERSE|SQRT|SQRTINV|INVSQRT|IDENT|{'|'.join(FORMATS)})\((.*)\)", re.I | re.S
)
_PREFIX = re.compile(r"(RL|LR|AP|PA|IS|SI|VEC|UNI|FAC):(.*)", re.I | re.S)
_AXES = {"RL": 0, "LR": 0, "AP": 1, "PA": 1, "IS": 2, "SI": 2}


def shortened(text: str) -> str:
    return text if len(text) <= 300 else f"{text[:300]}..."


def split_outside_brackets(text: str, separators: str) -> Iterator[str]:
    """The parts of `text`, which may be empty. A space among `separators` stands for all white space."""
    depth = start = 0
    for count, mark in enumerate(re.finditer(rf"[][()]|[{separators}]".replace(" ]", r"\s]+"), text)):
        if count > 20 * MAX_STEPS:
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
    words = [word for word in split_outside_brackets(text, separators) if word]
    if not 1 <= len(words) <= MAX_STEPS:
        raise VoxwarpError(f"'{shortened(text)}' has {len(words)} steps; there must be 1 to {MAX_STEPS}")
    return words


def _numbers(text: str, count: int, word: str) -> tuple[float, ...]:
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = ()
    if len(values) != count or not all(abs(value) < 1e9 for value in values):
        raise VoxwarpError(f"{shortened(word)}: needs {count} finite number{'s' * (count > 1)}")
    return values


@dataclass(frozen=True)
class Link:
    """One step of a chain, before any file is read."""

    name: str
    inverted: bool = False
    roots: int = 0
    identity: bool = False
    direction: tuple[float, ...] | None = None  # the file holds one displacement, along this
    factors: tuple[float, ...] | None = None  # one for each component
    format: str | None = None
    images: tuple[str, ...] = ()  # its source and reference, for a format that depends on them
    word: str = field(default="", compare=False)  # as it was written


def _with_prefix(link: Link, kind: str, rest: str, exists: Callable[[str], bool]) -> Link:
    word = link.name
    if kind in _AXES:
        vector = tuple(float(axis == _AXES[kind]) for axis in range(3))
    else:
        numbers, _, rest = rest.partition(":")
        vector = _numbers(numbers, 3, word)
    if kind == "FAC":
        return replace(link, name=rest, factors=vector)
    factor = 1.0
    if re.match(r"[-+.\d][^:/]*:", rest) and not exists(rest):
        number, _, rest = rest.partition(":")
        (factor,) = _numbers(number, 1, word)
    if math.hypot(*vector) < 1e-6 or factor == 0:
        raise VoxwarpError(f"{shortened(word)}: the direction or its factor is zero")
    factor /= math.hypot(*vector) if kind == "VEC" else 1
    return replace(link, name=rest, direction=tuple(factor * part for part in vector))


def _is_balanced(text: str) -> bool:
    """Whether no bracket closes before it opens, as one does inside `FSL(a) FSL(b)`."""
    depths = itertools.accumulate(1 if mark == "(" else -1 for mark in re.findall(r"[()]", text))
    return min(depths, default=0) >= 0


def _link(word: str, exists: Callable[[str], bool]) -> Link:
    link = Link(word, word=word)
    for _ in range(MAX_NESTING):
        wrapper = None if exists(link.name) else _WRAPPER.fullmatch(link.name)
        if not wrapper or not (_is_balanced(wrapper[2]) or exists(wrapper[2].strip())):
            prefix = None if exists(link.name) else _PREFIX.fullmatch(link.name)
            return _with_prefix(link, prefix[1].upper(), prefix[2], exists) if prefix else link
        kind, inner = wrapper[1].lower(), wrapper[2].strip()
        if kind.startswith(("fsl", "voxel")) and not exists(inner):
            inner, *images = (part.strip() for part in split_outside_brackets(inner, ","))
            if len(images) not in (0, 2):
                raise VoxwarpError(f"{shortened(word)}: write {kind.upper()}(transform,source,reference)")
            link = replace(link, images=tuple(images))
        if kind in FORMATS and link.format not in (None, kind):
            raise VoxwarpError(f"{shortened(word)}: names two formats for one file")
        link = replace(
            link,
            name=inner,
            inverted=link.inverted != ("inv" in kind),
            roots=link.roots + ("sqrt" in kind),
            identity=link.identity or kind == "ident",
            format=kind if kind in FORMATS else link.format,
        )
    raise VoxwarpError(f"{shortened(word)}: nested more than {MAX_NESTING} deep")


def parse_chain(text: str, exists: Callable[[str], bool]) -> list[Link]:
    """Text that names one existing file is one step, whatever spaces or brackets it holds."""
    try:
        whole = _link(text, exists)
        if exists(whole.name):
            return [whole]
    except VoxwarpError:
        pass  # as several steps it may still make sense
    return [_link(word, exists) for word in _words(text, "; ")]


@dataclass(frozen=True)
class Operation:
    """One operator of the calculator, under its main name."""

    name: str
    word: str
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
    parts = list(split_outside_brackets(text, ","))[:MAX_NESTING]
    pairs = [(source := ",".join(parts[:n]), text[len(source) + 1 :]) for n in range(1, len(parts))]
    pairs = [
        (source.strip(), prefix.strip()) for source, prefix in pairs if source.strip() and prefix.strip()
    ]
    if not pairs:
        raise VoxwarpError(f"{word}: write &apply(source,prefix)")
    return next((pair for pair in pairs if exists(pair[0])), pairs[0])


def _operation(text: str, exists: Callable[[str], bool]) -> Operation:
    word = shortened(text)
    match = re.fullmatch(r"[&%@]?([^()]*)(?:\((.*)\))?", text, re.S)
    if not match:
        raise VoxwarpError(f"{word}: the brackets do not match")
    name, argument = _SYNONYMS.get(match[1].lower(), match[1].lower()), (match[2] or "").strip()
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
    if name == "swap" and (numbers[0] == numbers[1] or not all(n >= 0 and n.is_integer() for n in numbers)):
        raise VoxwarpError(f"{word}: needs two different whole numbers, 0 or more")
    return Operation(name, word, numbers=numbers)


def parse_expression(text: str, exists: Callable[[str], bool]) -> list[Operation]:
    return [_operation(word, exists) for word in _words(text, "` ")]
