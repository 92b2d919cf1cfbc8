"""Members linked to their nearest neighbours, and work that follows those links."""
