"""Read a model file: TOML that may also have a title line, any letter case, and other spellings of numbers.

Numbers as people and Fortran write them are respelled as TOML first. No respelling may silently change a value.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from pkn.earth.readers.entries import KeyPath
from pkn.errors import InputError
from pkn.files.text import FilePath, read_text

# Strings and comments. A string that is never closed runs to the end, so that no text is searched twice.
_VERBATIM = re.compile(
    r"""("{3}(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'?|#[^\n]*)""", re.DOTALL
)
_HEADER = re.compile(r"""\s*(\[\[?)\s*["']?([^\W\d]\w*)["']?\s*\]""")
_KEY = re.compile(r"""\s*["']?([\w-]+)["']?\s*=""")
_TITLE = re.compile(r"[^=\[#]+")
_LIKE_A_SETTING = re.compile(r"([\w-]++(?: [a-z]++)?)[:\s]++([+-]?\.?\d[\d\s.,;eEdD+-]*|true|false)", re.IGNORECASE)
# Advice for a line that is not valid TOML, by the first pattern that it matches.
_HINTS = {
    r"^[\w-]+(\s*:|\s+[+-]?\.?\d)": "write a setting as key = value, and a comment after #",
    r"=\s*[+-]?\d+,\d": "write decimals with a point, and several numbers in brackets",
    r"[“”‘’„]": 'use plain quotes (")',
    r'=\s*"[^"]*\\': "write a path with / or between single quotes",
    r"=\s*[^\W\d]": "put text between quotes",
    r"\d\s*[^\W\deE]": "write numbers in SI units, without the unit",
}

# For respelling numbers, and for finding those that may be misread.
_NUMBER = re.compile(r"(?<![\w.:])(?<!\d-)(\d++\.?+\d*+|\.\d++)(?:[eEdD]([+-]?\d++))?(?![\w.:])")
_WORD = re.compile(r"\b(inf(?:inity)?|nan|true|false)\b(?!\s*=)", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})
_INNERMOST_LIST = re.compile(r"\[[^\[\]]*+\]")
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_NUMBER_START = r"(?<![\w.])"
_PADDED_AFTER_COMMA = re.compile(_NUMBER_START + r"[\d.]++(?<=\d),0\d[\d.]*")  # 1,050
_LIKE_THOUSANDS = re.compile(_NUMBER_START + r"[1-9]\d{0,2}[.,]\d{3}(?![\w.,])")
_LIKE_ONE_DECIMAL = re.compile(r"\[\s*+[+-]?\d++,\d++(?:[eE][+-]?\d++)?\s*+\]")  # [1,5]


class ModelText(NamedTuple):
    entries: dict[str, Any]
    lines: dict[KeyPath, int]  # of each table and key
    concerns: list[str]


def read_model_file(path: FilePath, keys: Collection[str]) -> ModelText:
    """`keys` are those of all tables. They tell a title line from a misspelt setting."""
    lines = read_text(path).split("\n")
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    title = lines[first].strip() if _is_title(lines[first].strip(), keys) else ""
    if title:
        lines[first] = ""
    # Blank out multi-line strings, so that their text is not taken for table headers.
    bare = _VERBATIM.sub(lambda found: "\n" * found[0].count("\n") or found[0], "\n".join(lines)).split("\n")
    lines = [_lower_header(line) if line == without else line for line, without in zip(lines, bare, strict=True)]
    text, concerns = _respell(_VERBATIM.split("\n".join(lines)), str(path))
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}{_explanation(str(error), lines)}") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if title and any(key.strip().lower() == "title" for key in entries):
        concerns.append(f"{path}, line {first + 1}: {title!r} is not used; begin it with # if it is a comment")
    elif title:
        entries["title"] = title
        if _may_be_a_setting(title, keys):
            concerns.append(f"{path}, line {first + 1}: {title!r} is taken as the title; a setting needs key = value")
    return ModelText(entries, _line_numbers([_lower_header(line) for line in bare]), concerns)


def _is_title(line: str, keys: Collection[str]) -> bool:
    """A key with a number after it is a setting that lacks its "=", which is left for the parser to refuse."""
    setting = _LIKE_A_SETTING.fullmatch(line.lower())
    return bool(_TITLE.fullmatch(line)) and not (setting and re.sub("[ -]", "_", setting[1]) in keys)


def _may_be_a_setting(title: str, keys: Collection[str]) -> bool:
    words = title.lower().split()
    return ":" in title or bool(_LIKE_A_SETTING.fullmatch(title)) or (words[0] in keys and len(words) <= 2)


def _lower_header(line: str) -> str:
    """Put a table header in lower case, so that [[Layer]] and [[layer]] add to one list, in order."""
    header = _HEADER.match(line)
    return line[: header.end()].lower() + line[header.end() :] if header else line


def _line_numbers(lines: list[str]) -> dict[KeyPath, int]:
    numbers: dict[KeyPath, int] = {}
    seen: Counter[str] = Counter()
    tables: list[KeyPath] = [()]
    for number, line in enumerate(lines, 1):
        if header := _HEADER.match(line):
            name = header[2]
            tables = [(name, seen[name])] + ([(name,)] if not seen[name] else [])
            seen[name] += 1
            numbers.update(dict.fromkeys(tables, number))
        elif key := _KEY.match(line):
            numbers.update({(*table, key[1].lower()): number for table in tables})
    return numbers


def _explanation(message: str, lines: list[str]) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message)
    if not found:
        return f", at its end: not valid TOML: {message.split(' (at end')[0]}; is the file truncated?"
    line = lines[int(found[2]) - 1].strip()
    hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line.split("#")[0])), "")
    return f", line {found[2]}: {line[:60]!r} is not valid TOML ({found[1]}){hint}"


def _respell(pieces: list[str], origin: str) -> tuple[str, list[str]]:
    """The TOML text, and warnings about it. Every second piece is a string or a comment, and stays as it is."""
    texts, concerns, doubts, line, has_decimal_commas = [], [], [], 1, False
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            piece = piece.translate(_TYPOGRAPHY)
            lists = [found for found in _INNERMOST_LIST.finditer(piece) if ";" in found[0]]
            has_decimal_commas |= any("," in found[0] for found in lists)
            concerns += _check_semicolon_lists(lists, origin, line)
            if found := _LIKE_ONE_DECIMAL.search(piece):
                doubts.append(f"{_place(origin, line, found)}: {found[0]} is read as two numbers")
            piece = _standard_numbers(_INNERMOST_LIST.sub(_without_semicolons, piece), origin, line)
        texts.append(piece)
        line += piece.count("\n")
    if has_decimal_commas:
        concerns += [f"{doubt}, though the file has decimal commas; if it is one, write a point" for doubt in doubts]
    return "".join(texts), concerns


def _place(origin: str, first_line: int, found: re.Match[str]) -> str:
    line = first_line + found.string.count("\n", 0, found.start())
    return f"{origin}, line {line}"


def _check_semicolon_lists(lists: list[re.Match[str]], origin: str, line: int) -> list[str]:
    """Refuse commas that are no decimal commas, and warn of the first number that may have a thousands separator."""
    concerns: list[str] = []
    for found in lists:
        if any(item.count(",") > min(1, len(_INNER_COMMA.findall(item))) for item in found[0].split(";")):
            raise InputError(
                f"{_place(origin, line, found)}: this list is divided by both semicolons and commas; put commas "
                "between numbers, points before decimals, and each row in brackets of its own"
            )
        if not concerns and (number := _LIKE_THOUSANDS.search(found[0])):
            decimal, whole = number[0].replace(",", "."), re.sub("[.,]", "", number[0])
            concerns.append(
                f"{_place(origin, line, found)}: {number[0]} is read as {float(decimal):g}, not as {whole}; numbers "
                "take no thousands separators"
            )
    return concerns


def _without_semicolons(found: re.Match[str]) -> str:
    return _INNER_COMMA.sub(".", found[0]).replace(";", ",") if ";" in found[0] else found[0]


def _standard_numbers(text: str, origin: str, line: int) -> str:
    if found := _PADDED_AFTER_COMMA.search(text):
        raise InputError(
            f"{_place(origin, line, found)}: {found[0][:40]} may be one number or two; write decimals with a point, "
            "no thousands separators, and a space after a comma between numbers"
        )
    text = _WORD.sub(lambda word: word[0].lower().replace("infinity", "inf"), text)
    return _NUMBER.sub(_standard_number, text)


def _standard_number(found: re.Match[str]) -> str:
    whole, point, fraction = found[1].partition(".")
    return (whole.lstrip("0") or "0") + (f".{fraction or 0}" if point else "") + (f"e{found[2]}" if found[2] else "")
