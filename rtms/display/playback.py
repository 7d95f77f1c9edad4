"""The place in a stored run."""

import time


class Playback:
    """A time between 0 and `length` seconds, which stands still or runs at the EEG's own pace."""

    def __init__(self, length: float, start: float) -> None:
        self.length = length
        self._place = start
        self._playing_since: float | None = None

    @property
    def now(self) -> float:
        played = 0.0 if self._playing_since is None else time.perf_counter() - self._playing_since
        return min(max(self._place + played, 0.0), self.length)

    def seek(self, place: float) -> None:
        self._place = min(max(place, 0.0), self.length)
        if self._playing_since is not None:
            self._playing_since = time.perf_counter()

    def move(self, seconds: float) -> None:
        self.seek(self.now + seconds)

    def toggle_play(self) -> None:
        self._place = self.now
        self._playing_since = time.perf_counter() if self._playing_since is None else None
