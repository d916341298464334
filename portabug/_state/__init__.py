"""What the state of a run is made of, whatever the kinds of its members."""
