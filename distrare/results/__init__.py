"""Result types and their Arrow tables."""
