"""Laws, tails and dependence: the map from standard normals to a model's inputs."""
