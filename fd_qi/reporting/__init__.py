"""Tables, graphs, pictures of meshes, and files for ParaView."""
