"""The error of processes that share a scan."""


class RankLost(RuntimeError):
    """A rank has died, or cannot be reached. The run can be resumed from its last checkpoint."""
