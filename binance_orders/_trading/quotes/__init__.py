"""`requote`: each symbol has a ladder of quotes, which wait in the governor for their turn to move."""
