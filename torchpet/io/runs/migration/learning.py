"""Format 3 keeps the learning's state by component and by phase, and format 2 did not."""

from typing import Any


def restart_learning(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A run that stopped while empirical Bayes was at work begins its warm-up again.

    So does one that has taken no step, since its warm-up may now have a stage more at the front.
    """
    run = checkpoint["run"]
    if run is None or run["warm"] is not None:
        return checkpoint
    if run["step"] and "evidence" not in run["warm_up"]["stage"]:
        return checkpoint
    return checkpoint | {"run": None, "posterior_id": None}
