"""Finding streams.

liblsl searches on threads of its own, so that nothing here keeps Ctrl-C from being heard.
"""

import time

import pylsl

POLL_S = 0.02
_SETTLE_S = 0.7
"""Known peers are asked 0.5 s into a search, and many streams answer only then."""
_FORGET_S = 5.0


class Directory:
    """The streams that are visible, kept up to date. One that ends stays listed for 5 s."""

    def __init__(self) -> None:
        self._resolver = pylsl.ContinuousResolver(forget_after=_FORGET_S)
        self._settled = time.monotonic() + _SETTLE_S

    def settle(self) -> None:
        """Wait until every stream that was there at the start has had time to answer."""
        time.sleep(max(self._settled - time.monotonic(), 0))

    def streams(self) -> list[pylsl.StreamInfo]:
        return self._resolver.results()


def find_outlet(name: str, timeout: float) -> pylsl.StreamInfo | None:
    """Return the stream of exactly this name as soon as it answers, or None.

    The search lasts `timeout` s, or as long as streams need to answer if that is longer.
    """
    resolver = pylsl.ContinuousResolver(pred=f"name={_literal(name)}")
    deadline = time.monotonic() + max(timeout, _SETTLE_S)
    while not (found := resolver.results()) and time.monotonic() < deadline:
        time.sleep(POLL_S)
    return found[0] if found else None


def _literal(text: str) -> str:
    """Quote text for a query. XPath has no escapes, so apostrophes are spliced in."""
    if "'" not in text:
        return f"'{text}'"
    return "concat('" + "', \"'\", '".join(text.split("'")) + "')"
