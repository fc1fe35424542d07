"""What a check finds, as an object, as text and as a page. Only the figures need Matplotlib."""
