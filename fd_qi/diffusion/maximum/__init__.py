"""The bound on the largest error |u − u_h|, in 1D and 2D. docs/extremes.md has the proof."""
