"""This project's additions to the paper. Each file is one of them, with its state and its constants."""
