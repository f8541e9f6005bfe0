"""Private: the figures of a campaign, and the HTML page that holds them."""
