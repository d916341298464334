"""The kinds of member, and the frames in which their steps take place."""
