"""What is asked: a model or a process, its score, and the measures of a system."""
