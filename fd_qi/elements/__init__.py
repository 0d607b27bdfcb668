"""Reference elements, function spaces, and the matrices of single cells."""
