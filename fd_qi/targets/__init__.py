"""The functions to be approximated, in whatever form users bring them."""
