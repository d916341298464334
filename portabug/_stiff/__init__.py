"""All that implicit and exponential stages need."""
