"""The scan that a config asks for: read from a file, or simulated."""

import inspect
import shlex
from collections.abc import Callable
from typing import Any

from torchpet.app.config import Config
from torchpet.app.messages import unknown_setting
from torchpet.errors import InputError
from torchpet.io.scans import read_scan
from torchpet.jobs.shards.sharded_list import read_share
from torchpet.jobs.simulate import simulate, simulate_event_file
from torchpet.physics.events import Selection
from torchpet.scan import Scan


def scan_of(config: Config) -> tuple[Scan, dict[str, Any]]:
    """The scan, and the settings that it came from, by group."""
    data, simulation = config.values["data"], config.values["simulation"]
    given = _changed("data", read_scan, data)
    typed = [key for key in config.typed if key.startswith("simulation.")]
    if given.get("path") is not None:
        if typed:
            raise InputError(f"{typed[0]} is for a simulated scan, but data.path is set. Drop one.")
        return read_share(**given), {"data": data}
    given.pop("path", None)
    if "image_size" in given and "simulation.image_size" not in typed:
        simulation = {**simulation, "image_size": given.pop("image_size")}
    for key in given:
        other = f", or use simulation.{key}" if key in simulation else ""
        raise InputError(f"data.{key} is for a scan file. Set data.path{other}.")
    return simulated(simulation), {"simulation": simulation}


def simulated(options: dict[str, Any]) -> Scan:
    return simulate(**_changed("simulation", simulate, options))


def write_events(options: dict[str, Any], out: str) -> str:
    """Simulate an event file, and say what it holds and how to reconstruct it."""
    made, reading = simulate_event_file(out, _changed("simulation", simulate, options))
    raw, scattered = made.events, int((made.scatterings > 0).sum())
    delayeds = sum(int(piece.delayed.sum()) for piece in raw.events.pieces(Selection()))
    words = ["torchpet", "run", f"data.path={out}"]
    words += [f"data.{key}={value}" for key, value in reading.items()]
    if fwhm := options.get("fwhm"):
        words.append(f"operator.fwhm={fwhm:g}")
    of_which = f" ({scattered:,} scattered)" if scattered else ""
    return (
        f"Wrote {out}: {raw.events.length - delayeds:,} prompts{of_which} "
        f"and {delayeds:,} delayeds in "
        f"{len(raw.scanner.crystals):,} crystals. To reconstruct it:\n  {shlex.join(words)}"
    )


def _changed(group: str, function: Callable[..., Scan], options: dict[str, Any]) -> dict[str, Any]:
    """The options that are not at the function's defaults."""
    taken = inspect.signature(function).parameters
    for key in options.keys() - taken.keys():
        raise unknown_setting(f"{group}.{key}", [f"{group}.{name}" for name in taken])
    return {key: value for key, value in options.items() if repr(value) != repr(taken[key].default)}
