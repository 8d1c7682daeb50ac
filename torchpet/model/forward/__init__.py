"""The forward model: from an image of the activity to the expected counts of a scan's bins."""
