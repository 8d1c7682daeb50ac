"""Lists of events: their readers, and the physics that turns one into a scan."""
