"""What a finished run is told as: a verdict, a page, and a run in MLflow."""
