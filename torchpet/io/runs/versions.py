"""What a run's two JSON files say of their own making: the format, and torchpet's versions.

None of this is a setting, so it plays no part when runs are compared.
"""

from collections.abc import Mapping
from typing import Any

from torchpet import __version__

FORMAT_VERSION = 3
_UNRECORDED = "0.1.0"  # the version of both releases that recorded none


def versions_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """The version that began a stored run, and the others that went on with it, in order."""
    return {
        "torchpet_version": record.get("torchpet_version", _UNRECORDED),
        "torchpet_resumed_with": record.get("torchpet_resumed_with", []),
    }


def provenance(earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """For a record that is written now. ``earlier`` is the one that it replaces or goes on from."""
    first, later = versions_of(earlier or {"torchpet_version": __version__}).values()
    if [first, *later][-1] != __version__:
        later = [*later, __version__]
    versions = {"torchpet_version": first, "torchpet_resumed_with": later}
    return {"format_version": FORMAT_VERSION, **versions}


def without_provenance(record: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a ``settings.json``."""
    keys = provenance().keys()
    return {key: value for key, value in record.items() if key not in keys}
