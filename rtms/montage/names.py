"""What a channel's label says: a site, its reference, or that it is not scalp EEG."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from rtms.montage.sphere import EARS, FIDUCIALS, standard_name

EYES, MUSCLE = "eye movements", "muscle"
_OTHER_SIGNALS = {
    EYES: r".{0,3}eog.*|[lr]oc|eye.*|[hv]e[lruo]|[ils]o|lo[ck]",
    "heart": r".{0,2}e[ck]g.*|ppg|pleth.*|pulse|heart.*|bvp",
    MUSCLE: r".{0,4}emg.*|chin.*|[lr]?leg[lr]?|[lr]at|submental",
    "triggers or markers": r"trig.*|trg|stim?|stimulus|status|.*markers?|events?|annotations?|din",
    "a counter or clock": r".*counter|sample.*|index|time.*|packet.*|seq.*",
    "a measure of the signal": r"imp|imped.*|.*quality|cq|eq|pow|power|valid.*|interpolated?|"
    r"delta|theta|alpha|beta|gamma",
    "another sensor": r"acc[xyz]?|accel.*|gyro.*|imu|batt.*|resp.*|.*flow|thor.*|abd.*|chest|"
    r"snor.*|s[ap]o|sat|temp.*|gsr|eda|ergo?|photic|aux.*|bip|misc|analog|digital|cwl|loop|"
    r"hb[or]",
    "a reference or ground": r"v?ref|reref|reference|gnd|ground|cms?|drl",
}
_SIGNAL_PATTERNS = {why: re.compile(words) for why, words in _OTHER_SIGNALS.items()}
_EAR = "an ear or mastoid reference"

_UNIT = re.compile(r"[\s_(\[]+(?:[uµμmn]?v|(?:micro|milli)?volts?)[)\]\s]*$", re.IGNORECASE)
_PREFIX = re.compile(
    r"(?:eeg[\s._:-]*|(?:pol|raw|psg)[\s._:-]+|(?:ch(?:an(?:nel)?)?\s*)?\d+[\s._:(-]+)*",
    re.IGNORECASE,
)
_SHARED_PREFIX = re.compile(r"[A-Za-z]{2,}[\s._:]+(?=[A-Za-z])")
_ZERO_FOR_O = re.compile(r"^((?:eeg\W*)?)0(?=[12z]\W*[am][12]\b|z\b)", re.IGNORECASE)
_SEPARATOR = re.compile(r"([^A-Za-z0-9'$]+|$)")
_JOINED_EAR = re.compile(r"(?<=[\dzh])(?=[am][12])", re.IGNORECASE)
_LOOKALIKES = str.maketrans("\u0410\u0421\u041c\u041e\u0420\u0422\u0440", "ACMOPTp")
"""Cyrillic letters that are typed in place of the Latin ones that look the same."""
_AMPLIFIERS_OWN = {"", "ref", "rf", "reference", "eeg", "raw", "org", "g2", "cms", "com", "gnd"}
_COMBINED = re.compile(r"le|c?le|av|avg|ave|average|c?ar|aa|(?:[am]1[am]2)2?|[am]12|linked.*")


class Label(NamedTuple):
    """The parts of a channel's label. A part that the label does not state is empty."""

    text: str
    site: str = ""
    reference: str = ""
    """A site, or the source's word for anything else but the amplifier's own reference."""
    not_scalp: str = ""
    """The kind of signal, if it is not scalp EEG."""


def read_labels(texts: Sequence[str]) -> list[Label]:
    """Read a source's labels together, since the others tell if C3 is a site or a socket."""
    banks = _banks(texts)
    labels = [Label(text) if _bank_of(text) in banks else read_label(text) for text in texts]
    return labels if any(label.site for label in labels) else _behind_a_prefix(labels)


def _behind_a_prefix(labels: list[Label]) -> list[Label]:
    """Read labels like ``Amp_F3`` again, without the word that most of them start with."""
    unknown = [label.text for label in labels if not label.not_scalp]
    prefixes = Counter(found[0] for text in unknown if (found := _SHARED_PREFIX.match(text)))
    if not prefixes or 2 * max(prefixes.values()) <= len(unknown):
        return labels
    [(prefix, _)] = prefixes.most_common(1)
    bare = read_labels([label.text.removeprefix(prefix) for label in labels])
    return [
        new._replace(text=old.text) if new.site else old
        for old, new in zip(labels, bare, strict=True)
    ]


def read_label(text: str) -> Label:
    """Understand one label, such as ``EEG Fp1-Ref``, ``Fc5.``, ``T7/T3``, ``C4:M1`` or ``hEOG``."""
    core = _JOINED_EAR.sub("-", _core(text), count=1)
    first, separator, rest = _SEPARATOR.split(core, maxsplit=1)
    site = standard_name(first)
    if first.upper() in ("E1", "E2") and standard_name(rest) in (*EARS, "Fpz"):  # the AASM's EOG
        return Label(text, not_scalp=EYES)
    if site is None:
        return Label(text, not_scalp=signal_named(text))
    if site in EARS or site in FIDUCIALS:
        return Label(text, not_scalp=_EAR)
    reference = _reference(first, separator, rest)
    if reference is None:
        return Label(text, not_scalp=signal_named(rest))
    return Label(text, site, reference)


def ear_of(text: str) -> tuple[str | None, str | None]:
    """Return the site and the reference of an ear's label, such as ``EEG M1-Ref``."""
    first, separator, rest = _SEPARATOR.split(_JOINED_EAR.sub("-", _core(text)), maxsplit=1)
    return standard_name(first), _reference(first, separator, rest)


def signal_named(text: str) -> str:
    """Say which signal other than EEG a label or a channel type names, if any."""
    words = re.findall("[a-z]+", text.lower())
    for why, pattern in _SIGNAL_PATTERNS.items():
        if any(map(pattern.fullmatch, words[:1] if "reference" in why else words)):
            return why
    return ""


def key_of(text: str) -> str:
    """Reduce a label to what tells it from others: ``EEG 007`` and ``7`` are the same."""
    text = re.sub(r"^eeg|-ref$", "", text.strip().casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[\s._-]", "", text))


def numbered_run(labels: Sequence[Label]) -> list[int]:
    """Return the columns of the largest family that is merely numbered, or not labelled at all.

    Examples are ``Ch1``, ``Ch2`` and so on, ``EEG 001``, EGI's ``E1`` and BioSemi's banks.
    """
    banks = _banks([label.text for label in labels])
    families = defaultdict(list)
    for column, label in enumerate(labels):
        numbered = re.fullmatch(r"(\D*)\d+|()", key_of(label.text))
        if numbered and not label.site and not label.not_scalp:
            families["bank" if _bank_of(label.text) in banks else numbered[1]].append(column)
    return max(families.values(), key=len, default=[])


def _core(text: str) -> str:
    """Take off what surrounds the electrodes' names: a type, a running number, a unit."""
    text = _UNIT.sub("", re.sub(r"^'(.*)'$", r"\1", text.strip(' \t\x00"')))
    return _PREFIX.sub("", _ZERO_FOR_O.sub(r"\1O", text.translate(_LOOKALIKES)), count=1)


def _reference(electrode: str, separator: str, rest: str) -> str | None:
    """Read what follows a site; None if it makes the channel something other than its EEG."""
    words = re.findall("[a-z0-9]+", rest.lower())
    if words and words[-1].isdigit():  # MNE numbers the labels that occur twice
        words.pop()
    word = "".join(words)
    site = standard_name(word)
    if word in _AMPLIFIERS_OWN or (site == standard_name(electrode) and word != electrode.lower()):
        return ""
    if site or _COMBINED.fullmatch(word):
        return site or word.upper()
    subtracts = re.search("[-–−:]", separator)
    return word.upper() if subtracts and not signal_named(rest) else None


def _bank_of(text: str) -> str | None:
    member = re.fullmatch(r"([a-z])\d+", re.split(r"[-:]", _core(text))[0].strip(" .").lower())
    return member[1] if member else None


def _banks(texts: Sequence[str]) -> set[str]:
    """Find the letters that name a bank of an amplifier's sockets, and not a row of sites."""
    members = [(_bank_of(text), read_label(text)) for text in texts]
    strangers = Counter(
        letter for letter, label in members if letter and not (label.site or label.not_scalp)
    )
    banks = {letter for letter, count in strangers.items() if count >= 3}
    only_sockets = not any(label.site for letter, label in members if letter is None)
    if only_sockets and {"a", "b"} <= banks:
        return {letter for letter, _ in members if letter}
    return banks
