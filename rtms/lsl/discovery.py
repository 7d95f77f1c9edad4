"""Finding streams."""

import time

import pylsl

_WAVE_S = 0.5
"""The longest that one call into liblsl may take, since Ctrl-C is not heard meanwhile."""


def find_outlet(name: str, timeout: float) -> pylsl.StreamInfo | None:
    """Return the stream of exactly this name as soon as it answers, or None after `timeout` s."""
    deadline = time.monotonic() + timeout
    while True:
        wait = min(max(deadline - time.monotonic(), 0.05), _WAVE_S)
        if found := pylsl.resolve_bypred(f"name={literal(name)}", 1, wait):
            return found[0]
        if time.monotonic() >= deadline:
            return None


def literal(text: str) -> str:
    """Quote text for a query. XPath has no escapes, so apostrophes are spliced in."""
    if "'" not in text:
        return f"'{text}'"
    return "concat('" + "', \"'\", '".join(text.split("'")) + "')"
