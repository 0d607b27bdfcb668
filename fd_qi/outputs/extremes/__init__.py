"""The least and the greatest value of the solution. docs/extremes.md has the proof."""
