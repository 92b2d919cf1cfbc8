"""The runs, mirrored in MLflow."""
