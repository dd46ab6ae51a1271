"""The paper, and nothing else. Start at ``iteration``, which is Algorithm 1."""
