# The default scenario of channel=geometric.
defaults:
  - geometric
