"""What is asked: the inputs, their map from standard normal space, and the score."""
