"""New meshes from old ones: bisection, remeshing, and what the new mesh inherits."""
