"""What a column's name says about it: that it numbers runs, counts time, or tells agents apart."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

RUN_NAMES = (
    r"r[eé]p(l[ií]ca(tion|te|t|ci[oó]n|ção|zione)?|[eé]tition|etici[oó]n|etição)?|run|seed|trial"
    r"|macro[ _]?rep(lication)?|iteration|iter|sim(ulation)?|wiederholung|(durch)?lauf"
    r"|replikation|corrida|semilla"
)
_NUMBERED = r"[ _.-]?(number|num|no|nr|id|#|index|idx)?"
RUN_COLUMN = re.compile(rf"\[?((random|rng)[ _-]?)?({RUN_NAMES}){_NUMBERED}\]?")
# Names that identify a clock with little further evidence.
STEP = re.compile(r"\[step\]|step|ticks?")
CLOCK = re.compile(
    rf"({STEP.pattern}|((sim(ulation)?|model|current)[ _.]?)?(time([ _]?step)?|clock)|t|now|steps"
    rf"|cycle|period|round|turn|generation|epoch|second|minute|hour|day|week|month|year){_NUMBERED}"
    r"( ?[(\[].*)?"
)
_AGENTS = r"agent|customer|patient|entity|person|passenger|client|who|turtle|individual|packet"
AGENT = re.compile(rf"({_AGENTS})({_NUMBERED}|[ _.-]?name)")
AGENT_ID = re.compile(rf"({_AGENTS})[ _.-]?(id|index|idx|name)")  # never a count of them
INDEX = re.compile(r"[ijk]|(.*[ _.])?(id|index)|\(column \d+\)|unnamed: \d+")
_ITEM = re.compile(
    rf"{AGENT.pattern}|name|[ijk]|(.*[ _.])?(id|index)|(job|part|item|node){_NUMBERED}"
)
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")  # marks that editors leave in text


def key(name: object) -> str:
    """A name normalised for comparison, ignoring case, extra spaces, quotes and Unicode form."""
    plain = INVISIBLE.sub("", str(name))
    return " ".join(unicodedata.normalize("NFKC", plain).casefold().split()).strip("'\"")


def matching(pattern: re.Pattern[str], names: Iterable[Any]) -> list[str]:
    return [name for name in names if pattern.fullmatch(key(name))]


def is_bookkeeping(name: object) -> bool:
    """Whether a column's name suggests run numbers, a clock or agents."""
    name = re.sub(r"(?<=[a-z])I[dD]$", " id", str(name))  # as in flowId
    return any(pattern.fullmatch(key(name)) for pattern in (RUN_COLUMN, CLOCK, _ITEM))
