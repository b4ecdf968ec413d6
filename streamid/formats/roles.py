"""What a channel's name says: whose it is, whether it is a voltage or a current, and of which phase."""

import re
from dataclasses import dataclass
from functools import lru_cache

_PHASES = {  # "+" is the positive sequence, and "0" anything else that is no phase. Numbers may be either.
    "a": r"an?|l1n?|1n|r",
    "b": r"bn?|l2n?|2n|s|y",
    "c": r"cn?|l3n?|3n|t",
    "ab": r"ab|l?12|l1l2",
    "bc": r"bc|l?23|l2l3",
    "ca": r"ca|l?31|l3l1",
    "+": r"\+|p|pos|positive",
    "0": r"0|n|g|z|neg|negative|zero|neutral",
    "1": r"1",
    "2": r"2",
    "3": r"3",
}
_QUANTITY = (
    rf"((?P<v>voltage|volts?|v|u)|current|curr?|amps?|ct|i)(?P<phase>{'|'.join(_PHASES.values())}|\d*)(pm?|(?<!\d)\d+)?"
)
_NUMBERED = {"l": "v", "c": "i"}  # a μPMU's L1 and C1
_FILLERS = {"phase", "ph", "seq", "sequence", "measured", "phasor", "rms"}
_WORD = r"[A-Z][a-z]{2,}\d*|(?:(?![A-Z][a-z]{2})[^\W_])+|\+"
_STATION_END = r"[/:]|(?<!\d)\.|\.(?!\d)"


@dataclass(frozen=True)
class Role:
    """In `PMU1:Line 2 IA`, the station is PMU1 and the circuit is Line 2. What the name does not tell is empty."""

    station: str
    circuit: str
    kind: str  # "v" or "i"
    phase: str


@lru_cache(4096)
def role_of(name: str, bare_phases: bool = True) -> Role:
    """With `bare_phases`, the B of `Feeder B Voltage` and the 2 of `V2` are phases. Otherwise they name the circuit."""
    words = list(re.finditer(_WORD, name))
    texts = [word[0].lower() for word in words]
    ends = list(re.finditer(_STATION_END, name))
    at, kind, phase = _quantity(texts)
    tail = [text for text, word in zip(texts, words, strict=True) if ends and word.start() >= ends[-1].end()]
    if len(texts) - len(tail) > at and not all(_phase(text) or text in _FILLERS for text in tail):
        at, kind, phase = 0, "", ""  # It was a part of the station's name, as in `V1.load`.
    ends = [end for end in ends if not kind or end.end() <= words[at].start()]
    station, start = (name[: ends[-1].start()], ends[-1].end()) if ends else ("", 0)
    left = {at: ""} if kind else {}  # what remains of each word that is not the circuit's
    if kind and not bare_phases and (number := re.search(r"\d+$", texts[at])):
        left[at], phase = number[0], ""
    for k in reversed(range(len(words))):
        own = "" if phase or k in left else _phase(texts[k])
        is_announced = bool({"phase", "ph"} & set(texts[max(k - 1, 0) : k + 1 + texts[k].isalpha()]))
        is_bare = (texts[k].isdigit() or (len(texts[k]) == 1 and texts[k].isalpha())) and not is_announced
        is_likely = bare_phases and kind and (k == at + 1 or texts[k] in "abc")
        if words[k].start() >= start and (texts[k] in _FILLERS or (own and (not is_bare or is_likely))):
            left[k], phase = "", phase or own
    for k in sorted(left, reverse=True):
        name = name[: words[k].start()] + left[k] + name[words[k].end() :]
    return Role(station, re.sub(r"([ _:/.-])[ _:/.-]+", r"\1", name[start:]).strip(" _:/.-"), kind, phase)


def _quantity(words: list[str]) -> tuple[int, str, str]:
    """The last word that names a voltage or a current: its place, the kind, and the phase if it has one."""
    found = (0, "", "")
    for k, word in enumerate(words):
        if parts := re.fullmatch(_QUANTITY, word):
            found = k, "v" if parts["v"] else "i", _phase(parts["phase"])
        elif re.fullmatch(r"[lc][123]", word) and not (found[1] and words[found[0]].isalpha()):
            found = k, _NUMBERED[word[0]], word[1]
    return found


def _phase(word: str) -> str:
    found = re.fullmatch("|".join(f"({spelling})" for spelling in _PHASES.values()), word)
    return list(_PHASES)[found.lastindex - 1] if found and found.lastindex else ""
