format: 1
env: clouds.py:problem
algorithm:
  name: auto
  # The kept spread guards the weather. A steadier policy leans on inputs that give away its place.
  steadiness: 0
