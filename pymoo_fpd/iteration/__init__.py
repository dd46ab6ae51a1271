"""The phases of one set iteration, under the options of a run."""
