"""From what a scanner recorded to a scan: sensitivity, attenuation, randoms and decay.

Nothing here opens a file or knows a reader's options. ``io.scans`` decodes, and then calls this.
"""
