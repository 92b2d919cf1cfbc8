"""One analysis of a Dataset: `analyse`, its command and each cycle of a run all come through here."""
