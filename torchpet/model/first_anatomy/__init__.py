"""The model of outlines of the first revision, which stored runs go on in. No new run uses it."""
