"""The weighted gamma process of Lo (1982)."""
