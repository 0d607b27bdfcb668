"""What the adaptive loop can drive down: an error bound, or the widths of intervals."""
