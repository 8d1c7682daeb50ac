"""Which model a scan and its settings stand for. A stored run keeps the one that it began with."""

#: That of formats 1 and 2: only a run with anatomy allows for the pixels' own blur, and only as
#: far as the scanner's resolution exceeds it.
FIRST = 1
LATEST = 2
