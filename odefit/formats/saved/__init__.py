"""Saved fits: one JSON file with the model, the data, the settings and the results."""
