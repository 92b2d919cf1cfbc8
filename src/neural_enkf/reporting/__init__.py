"""Figures, tables and MLflow. Reads results and never runs a filter."""
