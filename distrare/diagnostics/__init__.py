"""Every check of a result, with its code, message and remedy; and the one verdict."""
