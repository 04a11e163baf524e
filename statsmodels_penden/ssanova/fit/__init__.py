"""The two criteria and their searches, on the unit cube: weighted points in, an Estimate out."""
