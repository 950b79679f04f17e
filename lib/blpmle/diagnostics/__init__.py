"""A fit's assumptions, set against its residuals and its search."""
