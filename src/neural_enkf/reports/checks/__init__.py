"""The checks that make up a verdict, one to a module. docs/report.md gives their rules."""
