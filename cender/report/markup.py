"""HTML in which anything of the user's stays text."""

import base64
import hashlib
import json
import re
from collections.abc import Iterable
from html import escape
from typing import Any

# Controls, overrides of the writing direction, and the surrogates that stand for undecodable bytes.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class Html(str):
    """Markup of our own. Any other string is text."""


def _escape_code(match: re.Match[str]) -> str:
    code = ord(match[0])
    return f"\\x{code & 0xFF:02x}" if code < 0x100 or 0xDC80 <= code <= 0xDCFF else f"\\u{code:04x}"


def make_printable(text: str) -> str:
    return _UNPRINTABLE.sub(_escape_code, text)


def join_html(parts: Iterable[object]) -> Html:
    return Html(
        "".join(it if isinstance(it, Html) else escape(make_printable(str(it))) for it in parts)
    )


def tag(name: str, *content: object, **attributes: object) -> Html:
    """`class_` is written as `class`, and `data_t` as `data-t`."""
    pairs = (f' {k.strip("_").replace("_", "-")}="{join_html([v])}"' for k, v in attributes.items())
    return Html(f"<{name}{''.join(pairs)}>{join_html(content)}</{name}>")


def to_script_json(data: Any) -> Html:
    """Without a `<`, nothing in it can end its script element."""
    return Html(json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))


def build_security_policy(script: str, style: str) -> str:
    """Allows just this script, this style and embedded images, and no request."""

    def source(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; script-src {source(script)}; style-src {source(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
