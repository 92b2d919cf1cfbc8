"""Ways to encode each member's fields as a row, and to decode an updated row."""
