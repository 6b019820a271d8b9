"""Saved fits and the file formats of other tools."""
