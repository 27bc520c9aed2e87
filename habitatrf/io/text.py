"""Bytes to text, whatever the encoding and the line endings."""

import codecs
import re
import unicodedata

from habitatrf.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 4096
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")  # as the "surrogateescape" handler leaves them
_LONGEST_WESTERN_RUN = 3  # of accented letters; other scripts are such bytes from end to end


def decode_text(content: bytes, source: object, encoding: str | None, *, remedy: str) -> str:
    r"""Text with "\n" endings and composed accents. `remedy` says how to name the encoding.

    >>> decode_text("a\r\nb\r".encode("utf-16"), "notes.txt", None, remedy="")
    'a\nb\n'
    """
    encoding = _marked_encoding(content) or encoding
    try:
        text = content.decode(encoding) if encoding else _utf8_or_western(content, source, remedy)
    except LookupError:
        raise InputError(f'{encoding!r} is no encoding. Try "utf-8" or "cp1252".') from None
    except UnicodeError as error:
        raise InputError(f"{source} is damaged, or is not {encoding} ({error}). {remedy}") from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for invisible in ("\ufeff", "\u200b", "\x00", "\x1a"):
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 3 and min(even, odd) < len(sample) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_western(content: bytes, source: object, remedy: str) -> str:
    sample = content[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 100 + 1 or (
        sample.count(0) > len(sample) / 2
    ):
        raise InputError(f"{source} is not text. Check that it is the right file, and is whole.")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
    if re.search(rb"[\x80-\xff]{%d}" % (_LONGEST_WESTERN_RUN + 1), _without_utf8_lines(content)):
        raise InputError(f"{source}, line {line}: the encoding is not UTF-8 or Western. {remedy}")
    text = _STRAY_BYTES.sub(_as_western, content.decode("utf-8", "surrogateescape"))
    warn(f"{source}, line {line}: not UTF-8, so read as cp1252. If letters look wrong: {remedy}")
    return text


def _without_utf8_lines(content: bytes) -> bytes:
    lines = content.splitlines()
    return b"\n".join(line for line in lines if line.decode("utf-8", "ignore").encode() != line)


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
