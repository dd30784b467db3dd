"""A site's live state in Redis: publishing a decision, and regulating between two."""
