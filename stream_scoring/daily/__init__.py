"""From scored minutes to nights, rhythms and findings. `monitor.Monitor` is the way in."""
