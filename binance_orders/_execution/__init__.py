"""An order's journey: validate, queue, pack, send, retry, resolve."""
