"""An entry with a stop and a target, of which one cancels the other. docs/internals.md maps its parts."""
