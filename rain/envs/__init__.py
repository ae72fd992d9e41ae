"""Physics, observations and environment adapters. Nothing here knows of learning."""
