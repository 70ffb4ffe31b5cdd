"""From a blind start to the best optimum and its rivals, on any likelihood."""
