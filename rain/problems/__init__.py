"""A user's problem: how it is written, where its episodes start, and what they earn."""
