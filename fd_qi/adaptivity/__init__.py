"""Meshes adapted to a function, by its localized bounds."""
