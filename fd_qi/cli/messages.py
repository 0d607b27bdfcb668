"""The library's messages name keywords, for which the command has flags."""

import re
from argparse import Namespace
from functools import partial
from pathlib import Path

# A message writes a keyword as name= or name=value. One with an underscore may also stand bare.
FLAGS = {
    "bound": "--bound",
    "boundary_value": "--boundary-value",
    "count": "--count",
    "dirichlet": "--dirichlet",
    "facet_weight": "--facet-weight",
    "fraction": "--fraction",
    "levels": "--levels",
    "marking": "--marking",
    "merge": "--merge",
    "relative": "--relative",
    "resume": "--resume",
    "strategy": "--strategy",
    "tags": "--tags",
}
_PHRASES = {"'on_boundary' or None": "on_boundary or none"}

_KEYWORD = rf"""(?<![\w/\\.-]) (?P<keyword>{"|".join(FLAGS)})
    (?: = (?P<value> "\w*" | [\w+-]+ (?:\.[\w+-]+)? | ) )?
    (?! [\w/\\=-] | \.\w )"""
_QUOTED = r"""(?<!\w) (?: '[^']*' | "[^"]*" )"""


def in_flags(message: object, arguments: Namespace) -> str:
    """Put flags for keywords, except in quotes, in paths and in what the user has typed."""
    kept = [*_PHRASES, *sorted(_typed(arguments), key=len, reverse=True)]
    pattern = "|".join([*map(re.escape, kept), _QUOTED, _KEYWORD])
    # Where there are outputs, a weight on facets can only be that of an integral.
    flags = FLAGS | ({"facet_weight": "--integral"} if "integral" in arguments else {})
    return re.sub(pattern, partial(_replacement, flags), str(message), flags=re.VERBOSE)


def _typed(arguments: Namespace) -> set[str]:
    """Return the arguments that could be taken for keywords, also as a Path would print them."""
    values = (value if isinstance(value, list) else [value] for value in vars(arguments).values())
    words = [str(word) for group in values for word in group]
    spellings = {*words, *(str(Path(word)) for word in words)} - set(FLAGS)
    return {word for word in spellings if any(keyword in word for keyword in FLAGS)}


def _replacement(flags: dict[str, str], match: re.Match) -> str:
    keyword, value = match["keyword"], match["value"]
    if keyword is None:
        return _PHRASES.get(match[0], match[0])
    if value is None and "_" not in keyword:  # a word of the prose
        return keyword
    if value in (None, "", "True"):
        return flags[keyword]
    return flags[keyword] + " " + ("none" if value == "None" else value.strip('"'))
