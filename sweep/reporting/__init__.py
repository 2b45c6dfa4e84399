"""Show results in notebooks, and as one offline HTML file that does not grow with the sweep."""
