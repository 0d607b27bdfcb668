"""The local problems of the vertex patches, and the two engines that solve them."""
