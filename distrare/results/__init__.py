"""Result types and their Arrow tables. Nothing here depends on how a result was computed."""
