"""Turning the bytes of a table, a header or a marker into text."""

import chardet

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
WINDOWS = "cp1252"


def decode_text(stored: bytes, code_page: str | None = None) -> tuple[str, str]:
    """Return the text and its encoding: one of Unicode's, or else the code page, by default Windows-1252."""
    page = code_page or WINDOWS
    found = chardet.detect(
        stored, max_bytes=len(stored) + 1, include_encodings=[*_UNICODE, page], no_match_encoding=page
    )
    encoding = found["encoding"] or page
    return stored.decode(encoding, errors="replace"), encoding
