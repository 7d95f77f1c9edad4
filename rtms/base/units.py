"""Units of voltage, as sources spell them."""

import re

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
_POWERS = {"0": 1e6, "-3": 1e3, "-6": 1.0, "-9": 1e-3}
# Micro as Greek mu, as UTF-8 or Shift JIS read as Latin-1, and as lost in decoding.
_MICRO = re.compile("\u03bc|\xe2\u03bc|\xee\xbc|\x83\xea|\ufffd+|mu")


def microvolts_in(unit: str) -> float | None:
    """Return the µV in one declared unit, or None if it is not known to be a voltage.

    Case is ignored, as no amplifier sends megavolts. A bare number is mne-lsl's power of ten.

    Examples
    --------
    >>> microvolts_in("mV"), microvolts_in("microvolts"), microvolts_in("0"), microvolts_in("g")
    (1000.0, 1.0, 1000000.0, None)
    """
    spelling = re.sub(r"[\s_\x00()\[\]]", "", unit.casefold())
    if spelling in _POWERS:
        return _POWERS[spelling]
    voltage = re.fullmatch(r"(\w*?)-?v(?:olts?)?", _MICRO.sub("u", spelling))
    return _PREFIXES.get(voltage[1]) if voltage else None
