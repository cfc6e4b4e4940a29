"""The endpoint table, encoding, signing and reply classification. No I/O."""
