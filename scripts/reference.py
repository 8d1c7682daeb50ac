"""Write docs/reference.md from the public interface: ``python -m scripts.reference``.

It also writes the files that follow from the options of a reader.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from numpy.typing import ArrayLike

import torchpet
import torchpet.testing
from scripts import options

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
WIDTH = 100  # the source's line length
#: A name goes under the longest of these that begins its module; failing that, under its package.
TOPICS = {
    "jobs": "Commands",
    "scan": "Scans and images",
    "grid": "Scans and images",
    "io": "Scans and images",
    "io.runs": "Results",
    "model": "The model",
    "sampling": "Samplers and the engine",
    "sampling.observer": "Observers",
    "reporting": "Observers",
    "testing": "Checks of your own classes",
    "errors": "Errors and warnings",
}
#: Methods that only torchpet calls. They are no part of the interface, and may change.
INTERNAL = {
    *("is_plain", "is_fixed", "of_events", "gradient_of_events"),
    *("offered_updates", "is_texture", "may_learn_blur"),
    *("placed", "arrays", "projection", "pieces", "explain_shape", "measured", "factorised"),
    *("update", "named_terms", "fill", "whiten", "capacity", "lengthened", "adopt", "follow"),
    *("penalty_moments", "state_dict", "load_state_dict", "begin_at", "regions"),
    *("is_used", "leaves_only_texture", "of_a_list", "fitted_counts", "with_bins", "rates"),
    *("counts_by_crystal", "subset", "max_subsets", "as_one_of"),
    *("total_prompts", "total_trues", "has_whole_counts", "has_counts_of"),
    *("fit_layout", "fit_shape", "interpolation_variances", "is_volume"),
}
OPENING = """# Reference

The public interface: `torchpet.__all__` and `torchpet.testing`. `python -m scripts.reference`
writes this page from the docstrings. A class lists the methods that it adds to its base class;
[Extending](extending.md) says which of them a subclass must write."""


def public() -> dict[str, Any]:
    """Every public object by its dotted name."""
    modules = (torchpet, torchpet.testing)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def topic(thing: Any) -> str:
    module = getattr(thing, "__module__", "other").removeprefix("torchpet.")
    known = [start for start in TOPICS if f"{module}.".startswith(f"{start}.")]
    return TOPICS[max(known, key=len)] if known else module.partition(".")[0].capitalize()


def annotation(hint: Any) -> str:
    """A type without the modules that its names come from."""
    spelt_out = set(get_args(ArrayLike))  # which is long, and differs between NumPy's versions
    if spelt_out and spelt_out <= {part for part in get_args(hint) if not isinstance(part, list)}:
        others = [annotation(part) for part in get_args(hint) if part not in spelt_out]
        return " | ".join(["ArrayLike", *others]).replace("NoneType", "None")
    text = hint if isinstance(hint, str) else inspect.formatannotation(hint)
    return re.sub(r"\b(?:\w+\.)+(?=\w)|~", "", text)


def arguments(function: Any) -> Iterator[str]:
    starred = False
    for p in inspect.signature(function).parameters.values():
        if p.name in ("self", "cls") or p.name.startswith("_"):
            continue
        if p.kind is p.KEYWORD_ONLY and not starred:
            yield "*"
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        text = "*" * (p.kind is p.VAR_POSITIONAL) + "**" * (p.kind is p.VAR_KEYWORD) + p.name
        if p.annotation is not p.empty:
            text += f": {annotation(p.annotation)}"
        if p.default is not p.empty:
            text += f" = {getattr(p.default, '__name__', repr(p.default))}"
        yield text


def signature(name: str, function: Any, width: int | None = None) -> str:
    """On one line, or with a line for each argument if that would be wider than ``width``."""
    listed, returned = list(arguments(function)), inspect.signature(function).return_annotation
    end = "" if returned in (None, inspect.Signature.empty) else f" -> {annotation(returned)}"
    line = f"{name}({', '.join(listed)}){end}"
    if width is None or len(line) <= width:
        return line
    return "\n".join([f"{name}(", *(f"    {text}," for text in listed), f"){end}"])


def prose(thing: Any) -> str:
    """Its own docstring, as Markdown."""
    text = re.sub(r":\w+:`", "`", inspect.cleandoc(thing.__doc__ or "")).replace("``", "`")
    return re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or f"\\{found[2]}", text)


def members(kind: type, listed: list[Any]) -> Iterator[str]:
    """The methods and properties that no public base class has already shown."""
    shown = {name for base in kind.__mro__[1:] if base in listed for name in names_of(base)}
    for name in names_of(kind):
        member = inspect.getattr_static(kind, name)
        if name in shown | INTERNAL:
            continue
        if inspect.isroutine(bound := getattr(kind, name)) and callable(bound):
            head, text = signature(name, bound), prose(bound)
        else:
            head, text = name, prose(member)
        yield f"- `{head}`" + (f"  \n{textwrap.indent(text, '  ')}" if text else "")


def names_of(kind: type) -> list[str]:
    """Its own public methods and properties, and the documented ones that it has from torchpet."""
    names = [
        name
        for base in kind.__mro__
        if base.__module__.startswith("torchpet.")
        for name, member in vars(base).items()
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property))
        if base is kind or member.__doc__
    ]
    return list(dict.fromkeys(names))


def entry(name: str, thing: Any, listed: list[Any]) -> Iterator[str]:
    yield f"### {name.rpartition('.')[2]}"
    if not callable(thing):
        yield f"`{name} = {thing!r}`"
        return
    call = inspect.getattr_static(thing, "__init__") if inspect.isclass(thing) else thing
    ours = not inspect.isclass(thing) or getattr(call, "__module__", "").startswith("torchpet.")
    # The fence is `py`, since the tests of the docs run those marked `python`.
    yield f"```py\n{signature(name, call, WIDTH) if ours else name}\n```"
    yield prose(thing)
    if inspect.isclass(thing):
        if base := next((b.__name__ for b in thing.__mro__[1:] if b in listed), None):
            yield f"A subclass of [`{base}`](#{base.lower()})."
        yield "\n".join(members(thing, listed))


def page() -> str:
    things = public()
    listed = list(things.values())
    topics: dict[str, list[str]] = {title: [] for title in TOPICS.values()}

    def family(name: str) -> list[str]:
        """Sorts each class after its base class."""
        line = [b.__name__ for b in getattr(things[name], "__mro__", ()) if b in listed]
        return line[::-1] or [name.rpartition(".")[2]]

    for name in sorted(things, key=family):
        topics.setdefault(topic(things[name]), []).append(name)
    rows, blocks = ["| topic | names |", "|---|---|"], []
    for title, names in topics.items():
        if names:
            short = [name.rpartition(".")[2] for name in names]
            rows.append(f"| {title} | {', '.join(f'[`{n}`](#{n.lower()})' for n in short)} |")
            blocks.append(f"## {title}")
            blocks += [block for name in names for block in entry(name, things[name], listed)]
    return "\n\n".join(filter(None, [OPENING, "\n".join(rows), *blocks])) + "\n"


if __name__ == "__main__":
    for path, text in {PAGE: page(), **options.files()}.items():
        path.write_text(text, encoding="utf-8")
