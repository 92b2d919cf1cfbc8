"""What a set of trials says: its tables, its advice and its page."""
