"""Warnings, refusals and stops as plain lines on standard error, with no traceback."""

import difflib
import errno
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchpet.errors import InputError, InputWarning
from torchpet.errors.ranks import RankLost

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which stops a command as Ctrl-C does."""


@dataclass
class Outcome:
    status: int = 0


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct ``InputWarning`` once, as one line."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place)
        elif (line := " ".join(str(message).split())) not in shown:
            shown.add(line)
            say(f"Warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def outcome() -> Iterator[Outcome]:
    """Turn bad input, a signal, a full disk or a lost rank into a message and a status."""
    result = Outcome()
    try:
        yield result
    except BrokenPipeError:
        result.status = 141
    except (Exception, KeyboardInterrupt) as error:
        causes = list(_causes(error))
        way_on = getattr(error, "way_on", "")
        if stop := next((e for e in causes if isinstance(e, KeyboardInterrupt)), None):
            result.status, text = 143 if isinstance(stop, Terminated) else 130, f"Stopped. {way_on}"
        elif any(isinstance(e, OSError) and e.errno in _NO_ROOM for e in causes):
            result.status, text = 1, f"The disk is full, so free some space. {way_on}"
        elif lost := next((e for e in causes if isinstance(e, RankLost)), None):
            result.status, text = 1, f"Error: {lost} {way_on}"
        elif isinstance(error, InputError):
            result.status, text = 2, f"Error: {error}"
        else:
            raise
        say(text.strip())


def offer(error: BaseException, way_on: str) -> None:
    """Attach how to go on, which is shown if the error proves to be a stop or a full disk."""
    vars(error)["way_on"] = way_on


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """If the work in ``folder`` is stopped, have the message say how to go on."""
    try:
        yield
    except BaseException as error:
        if (folder / "settings.json").exists():
            offer(error, f"Go on with: torchpet resume {shlex.quote(str(folder))}")
        raise


def unknown_setting(key: str, known: Iterable[str]) -> InputError:
    """A refusal that names the nearest of the ``known`` dotted keys."""
    known = [name for name in known if not name.endswith("._target_")]
    group, _, last = key.rpartition(".")
    near = [name for name in known if name.endswith(f".{last}") and not group]
    beside = [name.rpartition(".")[2] for name in known if name.rpartition(".")[0] == group]
    near += [f"{group}.{name}".lstrip(".") for name in difflib.get_close_matches(last, beside, 1)]
    near += difflib.get_close_matches(key, known, 1, cutoff=0.85)
    if near:
        return InputError(f"There is no setting {key}. Did you mean {near[0]}?")
    listed = f"This {group} has {', '.join(beside)}." if group and beside else "See `--cfg job`."
    return InputError(f"There is no setting {key}. {listed}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
