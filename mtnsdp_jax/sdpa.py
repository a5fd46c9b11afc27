"""Reading SDPA's sparse format, `.dat-s`."""

import codecs
import gzip
import itertools
import math
import os
import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.leaves import split
from mtnsdp_jax.solve import Problem

MAX_ORDER = 20_000  # the blocks together may hold as many entries as one of this order
MAX_COUNT = 1_000_000  # of variables, and of blocks
MAX_BYTES = 2**28  # after decompression

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_PUNCTUATION = str.maketrans("{}(),\x1a", "      ")


class SdpaFile(NamedTuple):
    """Minimise cᵀx subject to Σ xᵢFᵢ − F₀ ⪰ 0."""

    sizes: tuple[int, ...]  # negative for a diagonal block
    c: np.ndarray
    indices: np.ndarray  # rows of (matrix, block, i, j); all but the matrix count from zero
    values: np.ndarray

    def problem(self) -> Problem:
        sizes = np.array(self.sizes)
        starts = np.cumsum([0, *map(_entries, self.sizes)])
        matrix, block, i, j = self.indices.T
        width = np.maximum(sizes[block], 0)
        mirrored = i != j
        args = {
            "c": self.c,
            "position": np.r_[
                starts[block] + i * width + j, (starts[block] + j * width + i)[mirrored]
            ],
            "matrix": np.r_[matrix, matrix[mirrored]],
            "value": np.r_[self.values, self.values[mirrored]],
        }
        shapes = [_shape(size, len(list(run))) for size, run in itertools.groupby(self.sizes)]

        @jax.jit  # traced once, not at each solve
        def G(x: Array, args: dict[str, Any]) -> tuple[Array, ...]:
            terms = args["value"] * jnp.append(-1.0, x)[args["matrix"]]
            flat = jnp.zeros(int(starts[-1])).at[args["position"]].add(terms)
            return tuple(map(jnp.reshape, split(flat, [*map(math.prod, shapes)]), shapes))

        return Problem(_objective, np.zeros(self.c.size), G, None, args)

    def blocks(self, leaves: Any) -> list[np.ndarray]:
        """One array for each block of the file, from a result of G or a multiplier Y."""
        flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
        parts = np.split(flat, np.cumsum([*map(_entries, self.sizes)])[:-1])
        return [part.reshape(_shape(size, 1)) for part, size in zip(parts, self.sizes, strict=True)]


def _objective(x: Array, args: dict[str, Any]) -> Array:
    return args["c"] @ x


def _entries(size: int) -> int:
    return size**2 if size > 0 else -size


def _shape(size: int, count: int) -> tuple[int, ...]:
    return (-size * count,) if size < 0 else (count,) * (count > 1) + (size, size)


def read_sdpa(path: str | os.PathLike[str]) -> Problem:
    """A `Problem` in SDPA's primal form, from a file that may be gzipped.

    G returns a tuple in the file's order, in which neighbouring blocks of one size form a stack.
    A malformed file raises a `ValueError` that names the line.
    """
    return parse_sdpa(path).problem()


def parse_sdpa(path: str | os.PathLike[str]) -> SdpaFile:
    try:
        return _parse(_lines(_text(path)))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _text(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        try:
            raw = (gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)  # noqa: SIM115
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"the gzip data is damaged ({error})") from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:  # UTF-16 with no mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return raw.decode(encoding, errors="replace")  # only a comment can hold other than ASCII


_Lines = Iterator[tuple[int, list[str]]]


def _lines(text: str) -> _Lines:
    """The number and the words of each line that has any, outside comments."""
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if words := re.split(r'["*=]', line, maxsplit=1)[0].translate(_PUNCTUATION).split():
            yield number, [part for word in words for part in _unglued(word)]


def _unglued(word: str) -> list[str]:
    """A sign parts two numbers, as in `+1.0+1.0`. But in `1.0-100` Fortran has dropped an E."""
    parts = [match.group() for match in _NUMBER.finditer(word)]
    signed = all(part[0] in "+-" for part in parts[1:]) and "".join(parts) == word
    return parts if signed and not re.fullmatch(r"[+-]?\d*\.\d+[+-]\d{3}", word) else [word]


def _number(word: str, line: int) -> float:
    value = float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {word[:40]!r} is not a finite number")
    return value


def _whole(value: float, what: str, low: int, high: int, line: int) -> int:
    if value != int(value) or not low <= value <= high:
        raise ValueError(
            f"line {line}: {what} is {value:.15g}, but must be a whole number from {low} up to the "
            f"limit of {high}"
        )
    return int(value)


def _header(lines: _Lines, count: int, what: str) -> tuple[list[float], int]:
    """So many numbers, over one line or several, and the last line's number. Text may follow."""
    values: list[float] = []
    line = 1
    for line, words in lines:
        wanted = count - len(values)
        values += [_number(word, line) for word in words[:wanted]]
        if len(words) > wanted and _NUMBER.fullmatch(words[wanted]):
            raise ValueError(f"line {line}: {what} should be {count} number(s), but there are more")
        if len(values) == count:
            return values, line
    raise ValueError(
        f"the file ends before {what}" + (f" is whole, at line {line}" if values else "")
    )


def _count(lines: _Lines, what: str) -> int:
    def without_remark(line: int, words: list[str]) -> tuple[int, list[str]]:
        """As in `2 (2 variables)`."""
        return line, words if all(map(_NUMBER.fullmatch, words)) else words[:1]

    (value,), line = _header(itertools.starmap(without_remark, lines), 1, what)
    return _whole(value, what, 1, MAX_COUNT, line)


def _entry_rows(lines: _Lines) -> Iterator[tuple[int, list[float]]]:
    """Each entry's line and five numbers. A line may hold several, and `end` may close the file."""
    for line, words in lines:
        if [word.lower() for word in words] == ["end"]:
            if (after := next(lines, None)) is not None:
                raise ValueError(f"line {after[0]} follows the 'end' of line {line}")
        elif len(words) % 5:
            raise ValueError(
                f"line {line}: an entry is five numbers (matrix, block, row, column, value), but "
                f"this line has {len(words)}"
            )
        else:
            numbers = [_number(word, line) for word in words]
            yield from ((line, numbers[i : i + 5]) for i in range(0, len(numbers), 5))


def _parse(lines: _Lines) -> SdpaFile:
    n = _count(lines, "the number of variables")
    listed, line = _header(lines, _count(lines, "the number of blocks"), "the list of block sizes")
    if sum(_entries(int(size)) for size in listed) > MAX_ORDER**2:
        raise ValueError(
            f"line {line}: the blocks exceed the size limit, which is {MAX_ORDER**2:,} entries in "
            f"all, or one block of order {MAX_ORDER:,}"
        )
    if any(size == 0 or size != int(size) for size in listed):
        raise ValueError(f"line {line}: each block size must be a whole number other than zero")
    sizes = tuple(map(int, listed))
    c, _ = _header(lines, n, "the vector c")

    seen: dict[tuple[int, int, int, int], int] = {}
    values, zeros = [], False
    for line, numbers in _entry_rows(lines):
        matrix = _whole(numbers[0], "the matrix", 0, n, line)
        block = _whole(numbers[1], "the block", 1, len(sizes), line) - 1
        i, j = sorted(_whole(v, "an index", 1, abs(sizes[block]), line) - 1 for v in numbers[2:4])
        if numbers[4] == 0:  # it says nothing, wherever it stands
            zeros = True
            continue
        if sizes[block] < 0 and i != j:
            raise ValueError(
                f"line {line}: block {block + 1} is diagonal, but this entry is off it"
            )
        if (first := seen.setdefault((matrix, block, i, j), line)) != line:
            raise ValueError(
                f"line {line} gives the same position as line {first}. Give each entry once, on "
                "either side of the diagonal"
            )
        values.append(numbers[4])
    if not values and not zeros:
        raise ValueError(f"the file has no entries after its header, at line {line}")
    indices = np.array(list(seen), int).reshape(-1, 4)
    return SdpaFile(sizes, np.array(c), indices, np.array(values, float))
