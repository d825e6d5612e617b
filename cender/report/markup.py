"""Building HTML so that text from the user is always escaped."""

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
    """Trusted markup. Any other string is escaped."""


def _escape_code(match: re.Match[str]) -> str:
    code = ord(match[0])
    return f"\\x{code & 0xFF:02x}" if code < 0x100 or 0xDC80 <= code <= 0xDCFF else f"\\u{code:04x}"


def make_printable(text: str) -> str:
    return _UNPRINTABLE.sub(_escape_code, text)


def join_html(items: Iterable[object]) -> Html:
    texts = (
        item if isinstance(item, Html) else escape(make_printable(str(item))) for item in items
    )
    return Html("".join(texts))


def tag(name: str, *content: object, **attributes: object) -> Html:
    """Build an element. `class_` is written as `class`, and `data_t` as `data-t`."""
    pairs = (f' {k.strip("_").replace("_", "-")}="{join_html([v])}"' for k, v in attributes.items())
    return Html(f"<{name}{''.join(pairs)}>{join_html(content)}</{name}>")


def to_script_json(data: Any) -> Html:
    """Serialise to JSON without any `<`, so that nothing in it can end its script element."""
    return Html(json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def build_csp(script: str, style: str) -> str:
    """Build a content security policy that allows only this script, style and embedded images."""
    return (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
