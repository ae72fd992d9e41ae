"""What a policy is judged against: baselines, and statistics over seeds."""
