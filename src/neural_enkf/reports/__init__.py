"""The reports of a finished run: its verdict, its tables and page, and its entry in MLflow."""
