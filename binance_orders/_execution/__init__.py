"""Only what stored pickles refer to."""
