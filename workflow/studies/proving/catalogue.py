"""Which problems and methods the proving ground has. The workflow's start reads this, so it is light."""

METHODS = ("smoother", "es-mda", "least-squares")
PROBLEMS = 240
BATCHES = 5  # jobs for each method; one for each problem would spend most of its time on imports
