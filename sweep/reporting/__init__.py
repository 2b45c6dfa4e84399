"""Show results in notebooks, as one offline HTML file, and as files for a paper."""
