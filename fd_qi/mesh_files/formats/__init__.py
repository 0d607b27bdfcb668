"""One module for each family of mesh files. Each turns a file into a RawMesh, with no judgement."""
