"""Three ways to run one bot: on files, on paper, and live."""
