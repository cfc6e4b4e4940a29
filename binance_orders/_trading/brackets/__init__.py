"""An entry with a stop and a target, of which one cancels the other. docs/architecture.md maps its parts."""
