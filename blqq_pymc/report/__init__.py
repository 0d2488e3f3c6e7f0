"""A fit in words: a page with plots and checks, a short view for notebooks, and plain text."""
