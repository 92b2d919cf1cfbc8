"""The user's solver: a template folder and two commands. Nothing here knows a filter."""
