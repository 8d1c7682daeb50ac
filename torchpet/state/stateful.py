"""Explicit state, so that a run can stop and go on exactly."""

from typing import Any, ClassVar


class Stateful:
    """Names, in ``stateful``, the attributes that change during a run.

    Each holds tensors, numbers, text or None, alone or in lists and dicts, or another object
    with a ``state_dict``.
    """

    stateful: ClassVar[tuple[str, ...]] = ()

    def _stateful_names(self) -> list[str]:
        return [name for base in type(self).__mro__ for name in vars(base).get("stateful", ())]

    def state_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._stateful_names()}
        return {k: v.state_dict() if hasattr(v, "state_dict") else v for k, v in values.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._stateful_names():
            if hasattr(getattr(self, name, None), "load_state_dict"):
                getattr(self, name).load_state_dict(state[name])
            else:
                setattr(self, name, state[name])
