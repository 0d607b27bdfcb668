"""Services with no mathematics in them: MPI, compiled kernels, progress bars and safe files."""
