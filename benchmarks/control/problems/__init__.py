"""Twenty-four problems from the literature, split by a seeded draw.

A solver may be tuned on `development`. `held_out` only judges the result, so leave it unread.
"""
