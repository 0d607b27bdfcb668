"""Simplicial meshes: reading, generating, checking, and their geometry."""
