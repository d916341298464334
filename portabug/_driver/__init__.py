"""Running a method over an interval: settings, step and rank control, and output."""
