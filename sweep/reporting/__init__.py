"""One HTML file that works offline, and whose size does not grow with the sweep."""
