"""The library's messages carry keywords, which the command spells as its flags."""

from argparse import Namespace

from fd_qi.errors import FdQiError, FdQiWarning

# The keywords that a flag of the same name sets.
FLAGS = {
    "bound",
    "boundary_value",
    "count",
    "dirichlet",
    "facet_weight",
    "flux_source",
    "fraction",
    "gradient_weight",
    "levels",
    "marking",
    "merge",
    "order",
    "relative",
    "resume",
    "size",
    "split",
    "strategy",
    "tags",
    "velocity",
}


def in_flags(message: object, arguments: Namespace) -> str:
    """Return the text of an error or a warning, with a flag for each of its keywords."""
    if not isinstance(message, FdQiError | FdQiWarning):
        return str(message)
    return message.spelled(lambda keyword: _as_typed(keyword, arguments))


def _as_typed(keyword: str, arguments: Namespace) -> str:
    """Spell "name", "name=", "name=value" or a bare value as it is typed on the command line."""
    if keyword.startswith("PointValue("):
        return "--point " + keyword.removeprefix("PointValue").strip("()").replace(" ", "")
    name, _, value = keyword.partition("=")
    if not name.isidentifier() or name == "None":
        return _value(keyword)
    if name == "name" and "mesh" in arguments:
        return "--mesh"
    if name not in FLAGS:
        return keyword
    if name in ("facet_weight", "gradient_weight") and "integral" in arguments:
        name = "integral"  # Where there are outputs, such a weight is that of an integral.
    flag = "--" + name.replace("_", "-")
    return flag if value in ("", "True") else f"{flag} {_value(value)}"


def _value(text: str) -> str:
    return "none" if text == "None" else text.strip("\"'")
