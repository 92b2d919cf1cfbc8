"""Small pieces that every other package may use. Nothing here knows a flow or a filter."""
